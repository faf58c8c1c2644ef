"""Alembic runs this on the connection that `Ledger` gives it, inside that connection's transaction."""

from alembic import context

context.configure(**context.config.attributes)
context.run_migrations()
