"""A ledger that gridtick 71f05ed wrote, in which every buyer truly drew 100 kW for 50 minutes.

`coarse` has a register in tens of kWh, `frozen` one that has stopped, and `sound` a perfect one. `before` was renamed
`after` at 20 minutes. The prices are Energinet's, of which that release took the up and down prices, 70 and 10.
"""

import gzip
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from billing import Run, minutes

from gridtick.daemon.books.ledger import Ledger
from gridtick.daemon.books.ledger.database import VERSION_TABLE, migrate
from gridtick.daemon.books.ledger.schema import metadata
from gridtick.daemon.books.records import Reading
from gridtick.experiments.ledger import explain_account, export_entries, list_periods, resettle, verify
from gridtick.protocols import InputError, load_site
from rig import T0, invoke

FOLDER = Path(__file__).parent / "format-1"
SITE = load_site(FOLDER / "site.toml")
SOUND = {"periods": 3, "differences": []}


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "old.sqlite"
    with closing(sqlite3.connect(path)) as database:
        database.executescript(gzip.decompress((FOLDER / "ledger.sql.gz").read_bytes()).decode())
    return path


@pytest.fixture
def old_in_postgresql(old, postgres):
    """The same rows, in the tables of the first migration."""
    source = sa.create_engine(f"sqlite:///{old}")
    target = sa.create_engine(postgres.replace("postgresql:", "postgresql+psycopg:"))
    tables = sa.MetaData()
    with source.connect() as rows, target.begin() as connection:
        migrate(connection, "1")
        tables.reflect(rows)
        for table in tables.sorted_tables:
            if table.name != VERSION_TABLE and (found := rows.execute(table.select()).mappings().all()):
                connection.execute(table.insert(), found)
                if "id" in table.c:
                    connection.exec_driver_sql(f"select setval('{table.name}_id_seq', max(id)) from {table.name}")
    source.dispose()
    target.dispose()
    return postgres


@pytest.fixture(params=["old", "old_in_postgresql"])
def either(request):
    return request.getfixturevalue(request.param)


def stored_format(location):
    with closing(Ledger(location, reader=True)) as ledger, ledger.engine.connect() as connection:
        return connection.exec_driver_sql(f"select version_num from {VERSION_TABLE}").scalar()


def last_statements(location):
    return {
        (one["period_start"][11:16], one["account"]): one for r in export_entries(location) for one in r["statements"]
    }


def test_a_reader_sees_it_whole_and_leaves_it_in_format_1(either):
    assert verify(either) == SOUND
    assert [row["metering_version"] for row in list_periods(either)] == [1, 1, 1]
    assert "metered -30.000 kWh" in explain_account(either, "frozen")
    assert resettle(either)["revised"] == 3
    assert (stored_format(either), len(list_periods(either))) == ("1", 3)


def test_resettling_puts_every_bill_right(either):
    shown = resettle(either, prices_of=SITE)
    assert resettle(either, prices_of=SITE, apply=True) == shown | {"applied": True}
    bills = last_statements(either)
    quarters = ("23:00", "23:15", "23:30")
    for name in ("frozen", "sound"):
        assert [bills[quarter, name]["metered_kwh"] for quarter in quarters] == pytest.approx([25] * 3)
    assert sum(bills[quarter, "coarse"]["metered_kwh"] for quarter in quarters) == pytest.approx(75, abs=0.3)
    assert [bills["23:15", name]["metered_kwh"] for name in ("before", "after")] == pytest.approx([25 / 3, 50 / 3])
    assert bills["23:00", "sound"]["total"] == 0.025 * 50
    assert verify(either) == SOUND
    assert resettle(either, prices_of=SITE, apply=True)["revised"] == 0
    with closing(Ledger(either)) as ledger, ledger.engine.connect() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": VERSION_TABLE})
        assert compare_metadata(context, metadata) == []


def test_an_upgrade_changes_no_bill_and_a_late_reading_keeps_the_old_rules(old):
    with closing(Ledger(old)) as ledger:
        run = Run(SITE, ledger).post([], 3100)
        assert run.statements == []
        run.post([Reading("meter/2", T0 + 60, 320)], 3200)  # 120 kW more, for a minute.
        found = [
            (run.bill(name).metered_kwh, run.bill(name).prices["shortfall_per_mwh"]) for name in ("before", "frozen")
        ]
        assert found == [(27, 70), (-30, 70)]

        # The period that was still open is settled by today's rules.
        own = [part for unit in SITE.units for part in minutes(unit.id, 3000, 3060)]
        bill = run.post(own, 3700).bills("frozen")[-1]
        assert (bill.metered_kwh, bill.prices["shortfall_per_mwh"]) == (pytest.approx(10), 50)
    assert verify(old) == SOUND | {"periods": 4}


def test_a_reader_that_is_open_follows_an_upgrade(old):
    with closing(Ledger(old, reader=True)) as reader:
        with closing(Ledger(old)) as ledger:
            Run(SITE, ledger).post(minutes("sound", 3000, 3060, raised_kw=60), 3060)
        with reader.pages("old", write=False) as pages:
            assert [part.raised_kwh for part in pages.slices(T0 + 3000, T0 + 3060)] == [1]


def test_the_command_shows_the_changes_and_posts_them_only_when_asked(old):
    shown = invoke("ledger", "resettle", "--ledger", old, "--end", "2023-11-14T23:15").stdout
    assert ["frozen", "-30.000", "25.000"] in [line.split()[1:4] for line in shown.splitlines()]
    assert "give the site file as SITE" in shown
    assert "1 of 1. Nothing was written" in shown
    assert (
        "Periods revised: 3 of 3"
        in invoke("ledger", "resettle", FOLDER / "site.toml", "--ledger", old, "--apply").stdout
    )
    with pytest.raises(InputError, match=r"has no site 'ieee33'\. Give the file of old"):
        invoke("ledger", "resettle", "ieee33", "--ledger", old)


def test_periods_can_be_resettled_a_few_at_a_time(old):
    resettle(old, start="2023-11-14T23:15", apply=True)
    resettle(old, end="2023-11-14T23:15", apply=True)
    assert verify(old) == SOUND
