"""Format 2: export registers, readings' arrival times, two-sided trades, and the site that held for each slice."""

import sqlalchemy as sa
from alembic import op

revision = "2"
down_revision = "1"


def upgrade() -> None:
    for name in ("export_kwh", "received_s", "stamped_s"):
        op.add_column("readings", sa.Column(name, sa.Double))
    for name in ("raised_kwh", "raised_cost"):
        op.add_column("slices", sa.Column(name, sa.Double, nullable=False, server_default="0"))
    op.add_column("slices", sa.Column("moved_kwh", sa.Double))
    op.add_column("slices", sa.Column("setup_id", sa.Integer))
    op.add_column("open_periods", sa.Column("not_before_s", sa.Double))
    op.add_column("open_periods", sa.Column("news", sa.Integer))
    op.create_table(
        "setups",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("site", sa.String, nullable=False),
        sa.Column("setup", sa.JSON, nullable=False),
    )
