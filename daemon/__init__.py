"""The controller, which does no I/O, and around it the asyncio service, its worker processes and the ledger."""

from .control.controller import Controller

__all__ = ["Controller"]
