"""The tables as they are now. Any change needs a new file in `migrations/versions`."""

from sqlalchemy import (
    JSON,
    BigInteger,
    Column,
    Double,
    ForeignKey,
    Index,
    Integer,
    MetaData,
    String,
    Table,
    UniqueConstraint,
)

FORMAT = 2
ADDED_IN_FORMAT_2 = frozenset(
    ("export_kwh", "received_s", "stamped_s", "raised_kwh", "raised_cost", "moved_kwh", "setup_id", "not_before_s")
)

metadata = MetaData()

readings = Table(
    "readings",
    metadata,
    Column("id", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
    Column("site", String, nullable=False),
    Column("source", String, nullable=False),
    Column("ts", Double, nullable=False),
    Column("p_kw", Double, nullable=False),
    Column("energy_kwh", Double),
    Column("export_kwh", Double),
    Column("received_s", Double),
    Column("stamped_s", Double),
    Index("readings_by_source", "site", "source", "ts"),
)

slices = Table(
    "slices",
    metadata,
    Column("site", String, primary_key=True),
    Column("start_cycle", BigInteger, primary_key=True),
    Column("member", String, primary_key=True),
    Column("end_cycle", BigInteger, nullable=False),
    Column("traded_kwh", Double, nullable=False),
    Column("trade_cost", Double, nullable=False),
    Column("contract_kwh", Double, nullable=False),
    Column("estimated_kwh", Double, nullable=False),
    Column("baseline_kwh", Double, nullable=False),
    Column("raised_kwh", Double, nullable=False, server_default="0"),
    Column("raised_cost", Double, nullable=False, server_default="0"),
    Column("moved_kwh", Double),
    Column("setup_id", Integer),  # The row of `setups` that held. Slices stored in format 1 have none.
)

setups = Table(
    "setups",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("site", String, nullable=False),
    Column("setup", JSON, nullable=False),
)

quotes = Table(
    "quotes",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("site", String, nullable=False),
    Column("name", String, nullable=False),
    Column("start_s", Double, nullable=False),
    Column("end_s", Double, nullable=False),
    Column("value", Double, nullable=False),
    Index("quotes_by_end", "site", "end_s"),
)

plans = Table(
    "plans",
    metadata,
    Column("site", String, primary_key=True),
    Column("day", String, primary_key=True),
    Column("plan", JSON, nullable=False),
)

events = Table(
    "events",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("site", String, nullable=False),
    Column("start_s", Double, nullable=False),
    Column("end_s", Double, nullable=False),
    Column("event", JSON, nullable=False),
    Index("events_by_end", "site", "end_s"),
)

calls = Table(
    "calls",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("site", String, nullable=False),
    Column("call", JSON, nullable=False),
    Column("event_id", Integer, ForeignKey("events.id"), index=True),
)

# Each topic's last payload, for a restart, the marks "published" and "purged", and the meters' clocks.
notes = Table(
    "notes",
    metadata,
    Column("site", String, primary_key=True),
    Column("name", String, primary_key=True),
    Column("text", String, nullable=False),
)

# The work queue.
open_periods = Table(
    "open_periods",
    metadata,
    Column("site", String, primary_key=True),
    Column("start_s", BigInteger, primary_key=True),
    Column("end_s", BigInteger, nullable=False),
    Column("not_before_s", Double),  # Set while a reading may be either a correction or from a clock that fell back.
    Column("news", Integer),  # Counts the batches that have borne on it since it was opened.
)

settlements = Table(
    "settlements",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("site", String, nullable=False),
    Column("start_s", BigInteger, nullable=False),
    Column("end_s", BigInteger, nullable=False),
    Column("revision", Integer, nullable=False),
    Column("adjusts_id", Integer, ForeignKey("settlements.id")),
    Column("settled_at", Double, nullable=False),
    Column("sheet", JSON, nullable=False),
    Column("statements", JSON, nullable=False),
    UniqueConstraint("site", "start_s", "revision", name="one_settlement_per_revision"),
)

entries = Table(
    "entries",
    metadata,
    Column("settlement_id", Integer, ForeignKey("settlements.id"), primary_key=True),
    Column("line", String, primary_key=True),
    Column("account", String, primary_key=True),
    Column("amount_micro", BigInteger, nullable=False),
)
