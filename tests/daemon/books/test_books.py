import socket
from contextlib import closing

import numpy as np
import pytest

from gridtick.daemon.books.ledger import Ledger
from gridtick.daemon.books.metering import metered_kwh
from gridtick.daemon.books.records import Reading
from gridtick.daemon.books.store import Store
from gridtick.protocols import InputError
from gridtick.settlement import settle_period
from rig import T0, calm, keep_books, query, site_with


def test_an_hour_is_settled_once_after_its_wait_even_if_it_is_posted_twice(site, ledger, hour):
    assert keep_books(site, ledger, hour, T0 + 3689) == []
    statements = {s.account: s for s in keep_books(site, ledger, hour, T0 + 3690)}
    assert keep_books(site, ledger, [], T0 + 9000) == []

    pool = statements["dc31"]
    assert (pool.period_start, pool.period_end) == ("2023-11-14T23:00:00Z", "2023-11-15T00:00:00Z")
    assert pool.lines == pytest.approx({"trades": -198.95 * 0.233, "energy": 0, "imbalance": 0}, rel=0.001)
    assert statements["wind4"].lines["trades"] == pytest.approx(120 * 0.16628, rel=0.001)
    assert statements["supplier"].total == pytest.approx(-(280 - 198.95) * 0.029, abs=0.02)
    assert pool.estimated
    assert round(sum(s.total for s in statements.values()), 6) == 0
    assert query(ledger, "select count(*), sum(amount_micro) from entries") == [(15, 0)]


def test_a_restart_within_the_period_loses_no_trade(site, ledger):
    keep_books(site, ledger, calm(site, T0 + 30, 100), T0 + 130)
    with closing(Ledger(ledger.location)) as reopened:
        statements = keep_books(site, reopened, calm(site, T0 + 150, 200), T0 + 4000)
    pool = next(s for s in statements if s.account == "dc31")
    assert (pool.covered_s, pool.contract_kwh, pool.deviation_kwh) == (300, 200, 0)
    assert pool.traded_kwh == pytest.approx(-199 * 300 / 3600, rel=0.005)


def test_readings_outrank_estimates(site, ledger, hour):
    readings = [Reading("meter/2", T0 + s, 128, 5000 + s * 130 / 3600) for s in range(-20, 3700, 60)]
    statements = {s.account: s for s in keep_books(site, ledger, hour + readings, T0 + 4000)}
    assert (statements["wind2"].metered_kwh, statements["wind2"].estimated) == (130, False)
    assert (statements["wind4"].metered_kwh, statements["wind4"].estimated) == (120, True)


def test_storing_goes_on_while_a_period_is_metered_and_what_it_stores_is_not_missed(site, ledger, hour, monkeypatch):
    def store_meanwhile(period):
        monkeypatch.undo()
        Store(site, ledger).put([Reading("meter/2", T0 + s, 130) for s in range(0, 3600, 60)], {})
        return settle_period(period)

    monkeypatch.setattr("gridtick.daemon.books.books.settle_period", store_meanwhile)
    statements = keep_books(site, ledger, hour, T0 + 4000) + keep_books(site, ledger, [], T0 + 4001)
    assert [s.metered_kwh for s in statements if s.account == "wind2"] == [100, 130]


def test_quarter_hours(ledger, hour):
    statements = keep_books(site_with(settlement={"period_minutes": 15}), ledger, hour, T0 + 4000)
    assert [s.period_start[11:16] for s in statements if s.account == "dc31"] == ["23:00", "23:15", "23:30", "23:45"]


@pytest.mark.parametrize(
    ("rows", "kwh"),
    [
        ([(0, 60, None), (60, 120, None)], [1, 2, 2, 2, np.nan]),  # Power holds for 180 s.
        ([(0, 60, 10), (300, 60, 20)], [2, 2, 2, 2, 2]),  # A register bridges any gap.
        ([(0, 60, 10), (60, 60, 0), (120, 60, 3)], [1, 3, 1, 1, 1]),  # Across a reset, the power counts.
        ([(0, 600, None), (0, 60, None)], [1, 1, 1, np.nan, np.nan]),  # A correction.
        ([(90, 60, None)], [np.nan, np.nan, 1, 1, np.nan]),
        ([], [np.nan] * 5),
    ],
)
def test_energy_in_each_minute(rows, kwh):
    starts = 60.0 * np.arange(5)
    found = metered_kwh([Reading("meter/2", *row) for row in rows], starts, starts + 60, 180)
    assert found == pytest.approx(kwh, nan_ok=True)


def test_postgresql_gives_up_a_silent_host_within_half_a_minute(postgres):
    with closing(Ledger(postgres)) as ledger:
        ledger.claim("north")
        claim = ledger._claim
        # The server answers with what it has set on its own socket.
        names = ("tcp_keepalives_idle", "tcp_keepalives_interval", "tcp_keepalives_count", "tcp_user_timeout")
        idle_s, every_s, probes, timeout_ms = (int(claim.exec_driver_sql(f"show {name}").scalar()) for name in names)
        assert 0 < idle_s + every_s * probes <= 30
        assert 0 < timeout_ms <= 30_000
        with socket.fromfd(claim.connection.fileno(), socket.AF_INET, socket.SOCK_STREAM) as own:
            assert own.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
            assert own.getsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPCNT) == probes


@pytest.mark.parametrize(
    ("sql", "said"),
    [
        ("update gridtick_version set version_num = '999'", "later gridtick"),
        ("drop table gridtick_version", "another program"),
    ],
)
def test_a_database_that_is_not_ours_to_write_is_left_alone(ledger, tmp_path, sql, said):
    query(ledger, sql)
    before = (tmp_path / "ledger.sqlite").read_bytes()
    with pytest.raises(InputError, match=said):
        Ledger(ledger.location)
    assert (tmp_path / "ledger.sqlite").read_bytes() == before


def test_a_wrong_path_is_named(tmp_path):
    (tmp_path / "notes.txt").write_text("not a database, but long enough to have a header\n" * 5)
    with pytest.raises(InputError, match=r"notes\.txt: cannot be opened as a ledger"):
        Ledger(tmp_path / "notes.txt")
    with pytest.raises(InputError, match="does not exist"):
        Ledger(tmp_path / "missing" / "ledger.sqlite")
