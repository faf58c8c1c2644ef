"""The ledger: readings, trades and double-entry settlements in SQL, in a format that Alembic versions."""

from .database import Ledger
from .pages import Pages, Revision

__all__ = ["Ledger", "Pages", "Revision"]
