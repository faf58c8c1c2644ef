"""A meter's clock that falls back, a real correction, and a site file that changes inside a period."""

import pytest
from billing import Run, minutes, small_site

from gridtick.daemon.books.records import Reading
from rig import T0, query

QUARTERS = small_site(period_minutes=15)


def read(t, kw, register=None, stamp=None):
    return Reading("meter/2", T0 + (t if stamp is None else stamp), kw, register, received_s=T0 + t)


def live(run, first_s, end_s, every_s, reading_at):
    for t in range(first_s, end_s, every_s):
        run.post([reading_at(t), *minutes("a", t, t + every_s)], t + 1)


@pytest.mark.parametrize("has_register", [True, False])
@pytest.mark.parametrize("back_s", [1800, 1250, 30 * 86_400])
def test_a_clock_that_falls_back_rewrites_no_settled_period(ledger, has_register, back_s):
    def reading_at(t):
        register = 5000 + (40 * t + 120 * max(0, t - 1800)) / 3600 if has_register else None
        return read(t, 160, register, stamp=t - back_s) if t >= 1800 else read(t, 40, register)

    run = Run(QUARTERS, ledger)
    live(run, 0, 2340, 180, reading_at)
    run.restart(QUARTERS)
    live(run, 2340, 2700, 180, reading_at)
    run.post([], 2800)
    assert [(bill.metered_kwh, bill.revision) for bill in run.bills()] == [(10, 0), (10, 0), (pytest.approx(40), 0)]
    assert query(ledger, "select distinct ts - stamped_s from readings where stamped_s is not null") == [(back_s,)]
    assert run.differences() == []


def test_a_fast_meters_clock_that_falls_back_twice_and_is_then_set_right(ledger):
    run = Run(QUARTERS, ledger).post([*minutes("a", 0, 900), *(read(t, 40) for t in range(1000))], 1000)
    behind_s = {1000: 600, 1100: 900, 1200: 0}
    for first_s, back_s in behind_s.items():
        run.post([read(t, 160, stamp=t - back_s) for t in range(first_s, first_s + 100)], first_s + 100)
    assert [(bill.metered_kwh, bill.revision) for bill in run.bills()] == [(10, 0)]
    assert query(ledger, "select count(*), max(abs(ts - received_s)) from readings") == [(1300, 0)]


def test_a_clock_that_falls_back_in_a_backlog_is_known_by_its_register(ledger):
    run = Run(QUARTERS, ledger).post([*minutes("a", 0, 900), *(read(t, 60, t / 60) for t in range(0, 961, 60))], 1000)
    backlog = [read(3000, 60, t / 60, stamp=t if t < 1200 else t - 900) for t in range(1020, 1801, 60)]
    run.post(minutes("a", 900, 1800) + backlog, 3000)
    assert [(bill.metered_kwh, bill.revision) for bill in run.bills()] == [(15, 0), (15, 0)]


@pytest.mark.parametrize("goes_on", [True, False], ids=["the meter goes on", "the meter is silent"])
@pytest.mark.parametrize("stamps", [[300], [240, 300, 360]], ids=["one", "a burst"])
def test_a_real_correction_still_revises_its_period(ledger, goes_on, stamps):
    run = Run(QUARTERS, ledger).post([*minutes("a", 0, 900), *(read(t, 40) for t in range(0, 1201, 60))], 1200)
    run.post([read(1230, 100, stamp=stamp) for stamp in stamps], 1230)
    run.post([read(1260, 40)] if goes_on else [], 1330)
    assert (run.bill().metered_kwh, run.bill().revision) == (pytest.approx(10 + len(stamps)), 1)


def two_halves(ledger, before, after):
    """Bus 2 draws 100 kW throughout, and bus 3 draws 300 kW."""
    run = Run(before, ledger)
    for site, first_s in ((before, 0), (after, 1800)):
        run.restart(site)
        times = range(first_s, first_s + 1800, 60)
        own = [Reading(f"meter/{bus}", T0 + t, kw) for t in times for bus, kw in ((2, 100), (3, 300))]
        run.post(
            [*own, *(part for unit in site.units for part in minutes(unit.id, first_s, first_s + 1800, 7))], first_s
        )
    run.post([], 3700)
    assert run.differences() == []
    return run


def test_a_renamed_buyer_is_billed_once(ledger):
    run = two_halves(ledger, small_site("old"), small_site("new"))
    assert [(run.bill(name).metered_kwh, run.bill(name).estimated) for name in ("old", "new")] == [(50, False)] * 2


def test_a_buyer_that_moves_is_billed_by_each_bus_in_its_time(ledger):
    assert two_halves(ledger, small_site(bus=2), small_site(bus=3)).bill().metered_kwh == 50 + 150


def test_a_removed_buyer_shares_the_meter_only_while_it_was_there(ledger):
    both = small_site(buyers=[{"id": name, "bus": 2, "solar_kw": 5} for name in "ab"])
    run = two_halves(ledger, both, small_site())
    assert (run.bill("a").metered_kwh, run.bill("b").metered_kwh) == (25 + 50, 25)


def test_a_new_currency_starts_a_new_period(ledger):
    run = two_halves(ledger, small_site(), small_site(currency="EUR", prices={"shortfall_per_mwh": 100}))
    found = [(bill.period_start[11:16], bill.period_end[11:16], bill.currency, bill.total) for bill in run.bills()]
    assert found == [("23:00", "23:30", "USD", 1.45), ("23:30", "00:00", "EUR", 5)]


def test_a_period_that_was_settled_early_is_ended_by_a_new_currency_too(ledger):
    run = Run(small_site(), ledger).post(minutes("a", 0, 1800), 1800, final=True)
    run.restart(small_site(currency="EUR"))
    run.post(minutes("a", 1800, 3600), 3700)
    found = [(bill.period_end[11:16], bill.currency, bill.metered_kwh) for bill in run.bills()]
    assert found == [("23:30", "USD", 50), ("00:00", "EUR", 50)]
    assert run.differences() == []


def test_an_edit_after_a_period_has_ended_does_not_reach_back_into_it(ledger):
    own = [Reading("meter/2", T0 + t, 80) for t in range(0, 3600, 60)]
    run = Run(small_site("old"), ledger).post(minutes("old", 0, 3600) + own, 3600)
    run.restart(small_site("new", bus=3, currency="EUR"))
    bill = run.post([], 3700).bill("old")
    assert (bill.metered_kwh, bill.currency, bill.estimated) == (80, "USD", False)
