"""The ledger's format versions, for Alembic. `Ledger` applies them when it opens a database."""
