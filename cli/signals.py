"""The former home of `on_stop_signal`."""

from ..experiments.signals import on_stop_signal

__all__ = ["on_stop_signal"]
