"""Format 1."""

import sqlalchemy as sa
from alembic import op

revision = "1"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "readings",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        *_required(site=sa.String, source=sa.String, ts=sa.Double, p_kw=sa.Double),
        sa.Column("energy_kwh", sa.Double),
    )
    op.create_index("readings_by_source", "readings", ["site", "source", "ts"])
    op.create_table(
        "slices",
        *_required(site=sa.String, start_cycle=sa.BigInteger, member=sa.String, end_cycle=sa.BigInteger),
        *_required(traded_kwh=sa.Double, trade_cost=sa.Double, contract_kwh=sa.Double, estimated_kwh=sa.Double),
        *_required(baseline_kwh=sa.Double),
        sa.PrimaryKeyConstraint("site", "start_cycle", "member"),
    )
    op.create_table(
        "quotes",
        sa.Column("id", sa.Integer, primary_key=True),
        *_required(site=sa.String, name=sa.String, start_s=sa.Double, end_s=sa.Double, value=sa.Double),
    )
    op.create_index("quotes_by_end", "quotes", ["site", "end_s"])
    op.create_table(
        "plans", *_required(site=sa.String, day=sa.String, plan=sa.JSON), sa.PrimaryKeyConstraint("site", "day")
    )
    op.create_table(
        "events",
        sa.Column("id", sa.Integer, primary_key=True),
        *_required(site=sa.String, start_s=sa.Double, end_s=sa.Double, event=sa.JSON),
    )
    op.create_index("events_by_end", "events", ["site", "end_s"])
    op.create_table(
        "calls",
        sa.Column("id", sa.Integer, primary_key=True),
        *_required(site=sa.String, call=sa.JSON),
        sa.Column("event_id", sa.Integer, sa.ForeignKey("events.id"), index=True),
    )
    op.create_table(
        "notes", *_required(site=sa.String, name=sa.String, text=sa.String), sa.PrimaryKeyConstraint("site", "name")
    )
    op.create_table(
        "open_periods",
        *_required(site=sa.String, start_s=sa.BigInteger, end_s=sa.BigInteger),
        sa.PrimaryKeyConstraint("site", "start_s"),
    )
    op.create_table(
        "settlements",
        sa.Column("id", sa.Integer, primary_key=True),
        *_required(site=sa.String, start_s=sa.BigInteger, end_s=sa.BigInteger, revision=sa.Integer),
        sa.Column("adjusts_id", sa.Integer, sa.ForeignKey("settlements.id")),
        *_required(settled_at=sa.Double, sheet=sa.JSON, statements=sa.JSON),
        sa.UniqueConstraint("site", "start_s", "revision", name="one_settlement_per_revision"),
    )
    op.create_table(
        "entries",
        sa.Column("settlement_id", sa.Integer, sa.ForeignKey("settlements.id"), nullable=False),
        *_required(line=sa.String, account=sa.String, amount_micro=sa.BigInteger),
        sa.PrimaryKeyConstraint("settlement_id", "line", "account"),
    )


def _required(**types: type[sa.types.TypeEngine]) -> list[sa.Column]:
    return [sa.Column(name, kind, nullable=False) for name, kind in types.items()]
