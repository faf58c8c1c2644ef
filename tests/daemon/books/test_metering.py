"""Meters with habits. In each case the truth is simple arithmetic, or comes from the generator in drawn_meters.py."""

import math

import numpy as np
import pytest
from billing import Run, minutes, small_site
from drawn_meters import draw_run

from gridtick.daemon.books.metering.energy import Limits, Samples, measure
from gridtick.daemon.books.records import Reading
from rig import T0

SITE = small_site()
QUARTERS = small_site(period_minutes=15)
TENANT = {"id": "t", "servers": 1000, "requests_per_server_s": 200, "max_delay_s": 0.1, "turbine_kw": 500}


def readings(every_s, kw, register=lambda t: None, end_s=3600, source="meter/2"):
    return [Reading(source, T0 + t, kw, register(t)) for t in range(0, end_s + 1, every_s)]


def billed(ledger, own, site=SITE, end_s=3600):
    run = Run(site, ledger).post(minutes("a", 0, end_s) + own, end_s + 100, final=True)
    assert run.differences() == []
    return run


def test_a_register_in_whole_kwh_that_is_read_each_second(ledger):
    bill = billed(ledger, readings(1, 100, lambda t: 5000 + t // 36, 180), end_s=180).bill()
    assert (bill.metered_kwh, bill.estimated, bill.metering) == (5, False, "register, checked against power")


def test_three_phases_that_report_20_ms_apart(ledger):
    own = [
        Reading("meter/2", T0 + t + 0.02 * phase, 100, 15_000 + (t - 30) / 36 + (phase + 1) * 30 / 108)
        for t in range(0, 3631, 30)
        for phase in range(3)
    ]
    bill = billed(ledger, own[2:]).bill()
    assert (bill.metered_kwh, bill.estimated) == (pytest.approx(100, abs=30 / 36), False)


def test_a_register_that_has_stopped_gives_way_to_the_power_and_says_so(ledger):
    bill = billed(ledger, readings(60, 100, lambda t: 5000)).bill()
    assert (bill.metered_kwh, bill.estimated) == (100, True)
    assert "has stood still since 2023-11-14T23:00:00Z" in bill.notes[0]


def test_an_export_past_an_import_register_is_billed_on_power(ledger):
    site = small_site(colocations=[{"id": "colo", "bus": 9, "tenants": [TENANT]}])
    own = minutes("colo", 0, 3600, 0) + minutes("t", 0, 3600) + readings(60, -100, lambda t: 5000, source="tenant/t")
    bill = billed(ledger, own, site).bill("t")
    assert (bill.metered_kwh, bill.estimated) == (-100, False)


def test_an_export_register_outranks_the_power(ledger):
    own = [Reading("meter/2", T0 + t, -100, 5000, 70 + t * 102 / 3600) for t in range(0, 3601, 60)]
    bill = billed(ledger, own, small_site(buyer={"export": True})).bill()
    assert (bill.metered_kwh, bill.estimated) == (-102, False)


@pytest.mark.parametrize("register", [lambda t: None, lambda t: 5000 + t / 90], ids=["power", "register"])
def test_a_meter_on_a_steady_slow_period_is_not_estimated(ledger, register):
    run = Run(QUARTERS, ledger)
    for t in range(0, 3600, 300):  # Each quarter is settled before the reading that follows it arrives.
        run.post([*minutes("a", t, t + 300), Reading("meter/2", T0 + t + 0.5, 40, register(t))], t + 100)
    run.post([], 3700)
    assert [(s.metered_kwh, s.estimated) for s in run.statements if s.account == "a"] == [
        (pytest.approx(10), False)
    ] * 4


def test_a_slow_meter_that_falls_silent_is_estimated(ledger):
    # The last reading, at 30 minutes, holds for one and a half periods, which covers 7 whole minutes.
    bill = billed(ledger, readings(300, 40, end_s=1800)).bill()
    assert (bill.metered_kwh, bill.metering) == (pytest.approx((37 * 40 + 23 * 100) / 60), "power; 23 min estimated")


@pytest.mark.parametrize(
    ("register", "said"),
    [
        (lambda t: 5020 if t == 900 else 4970 + t / 36, "gave a wrong value at 2023-11-14T23:15:00Z"),
        (lambda t: 0 if 840 <= t <= 960 else 5000 + t / 36, "jumped"),
        (lambda t: 5000 + t / 36 if t < 900 else (t - 900) / 36, "jumped at 2023-11-14T23:15:00Z"),
        (lambda t: (99_976 + t / 36) % 100_000, "jumped"),
        (lambda t: 5000 + t / 36 + (80_000 if t >= 900 else 0), "jumped"),
        (lambda t: 5000 + (min(t, 600) + max(0, t - 1200)) / 36, "stood still"),
    ],
    ids=["one wrong value", "zero for a while", "reset", "rollover", "swap", "stop"],
)
def test_a_fault_on_a_periods_edge_moves_no_energy_across_it(ledger, register, said):
    run = Run(QUARTERS, ledger)
    for reading in readings(60, 100, register, 3720):
        t = round(reading.ts - T0)
        run.post([reading, *minutes("a", t, min(t + 60, 3600))], t + 30)
    assert [bill.metered_kwh for bill in run.bills()] == pytest.approx([25] * 4)
    assert any(said in note for bill in run.bills() for note in bill.notes)
    assert not run.bills()[-1].estimated
    assert run.differences() == []


def test_a_register_that_stops_and_catches_up_is_not_billed_twice(ledger):
    own = readings(60, 100, lambda t: 5000 + (600 if 600 < t < 3000 else t) / 36)
    assert [bill.metered_kwh for bill in billed(ledger, own, QUARTERS).bills()] == pytest.approx([25] * 4)


@pytest.mark.parametrize("counts_kw", [80, 110])
def test_where_neither_can_be_shown_wrong_the_note_says_by_how_much(ledger, counts_kw):
    bill = billed(ledger, readings(10, 100, lambda t: 5000 + t * counts_kw / 3600)).bill()
    assert (bill.metered_kwh, bill.estimated) == (pytest.approx(counts_kw), True)
    assert f"a difference of {counts_kw - 100:+.3f} kWh" in bill.notes[0]


def test_a_late_reading_is_put_right_in_the_later_period_where_the_register_moves(ledger):
    # The register counts tens, and ticks at 10, 20, 30 and 40 minutes. The correction adds 1 kWh at 14 minutes.
    run = billed(ledger, readings(60, 60, lambda t: 5000 + t // 600 * 10, 2700), QUARTERS, 2700)
    run.post([Reading("meter/2", T0 + 840, 120, 5010)], 4000)
    assert [bill.metered_kwh for bill in run.bills()] == pytest.approx([16, 14, 15])
    assert run.differences() == []


@pytest.mark.parametrize("register", [lambda t: None, lambda t: 5000 - t / 36, lambda t: 5000 + t / 36])
def test_a_buyer_that_cannot_export_is_not_paid_for_reading_negative(ledger, register):
    own = minutes("a", 0, 3600, estimated_kw=0, contract_kw=40) + readings(60, -100, register)
    bill = Run(SITE, ledger).post(own, 3700).bill()
    assert (bill.metered_kwh, bill.total, bill.estimated) == (pytest.approx(40), 0, True)
    assert any("meter/2 is probably reversed" in note for note in bill.notes)


def test_a_short_dip_below_zero_is_billed_as_it_was_read(ledger):
    own = [Reading("meter/2", T0 + t, -30 if t == 600 else 60) for t in range(0, 3601, 60)]
    bill = billed(ledger, own).bill()
    assert (bill.metered_kwh, bill.estimated) == (pytest.approx(59 - 0.5), False)


def test_what_flows_out_of_a_shared_meter_is_the_exporters(ledger):
    buyers = [{"id": "a", "bus": 2, "solar_kw": 400, "export": True}, {"id": "b", "bus": 2, "solar_kw": 10}]
    own = minutes("a", 0, 3600, -100) + minutes("b", 0, 3600, 20) + readings(60, -200)
    run = Run(small_site(buyers=buyers), ledger).post(own, 3700)
    assert (run.bill("a").metered_kwh, run.bill("b").metered_kwh) == pytest.approx((-200, 0))


def assert_right(drawn, kwh, is_marked):
    assert abs(kwh - drawn.right_kwh) <= 0.01 * drawn.gross_kwh + drawn.step_kwh, drawn.habits
    assert not (drawn.is_healthy and is_marked), drawn.habits


def measure_drawn(seed):
    drawn = draw_run(seed)
    samples = Samples(drawn.ts, drawn.p_kw, drawn.energy_kwh, drawn.export_kwh)
    limits = Limits(180, 10 * max(100, abs(drawn.p_kw).max()), drawn.exports)
    period_s = 900 if seed % 2 else 3600
    periods = []
    for start_s in range(0, 4 * 3600, period_s):
        starts = np.arange(start_s, start_s + period_s, 60.0)
        opening = periods[-1].closing if periods else {}
        periods.append(measure(samples, starts, starts + 60, (start_s, start_s + period_s), limits, opening))
    assert_right(drawn, sum(period.kwh.sum() for period in periods), any(period.doubts for period in periods))


def test_any_mix_of_habits_is_billed_within_a_percent_and_a_step():
    for seed in range(50):
        measure_drawn(seed)


@pytest.mark.slow
def test_a_thousand_more_mixes_of_habits():
    for seed in range(50, 1050):
        measure_drawn(seed)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 20))])
def test_the_same_holds_in_the_ledger_as_the_readings_come_in(ledger, seed):
    drawn = draw_run(seed)
    run = Run(small_site(period_minutes=15, buyer={"export": drawn.exports}), ledger)
    rows = zip(
        drawn.ts.tolist(), drawn.p_kw.tolist(), drawn.energy_kwh.tolist(), drawn.export_kwh.tolist(), strict=True
    )
    own = [Reading("meter/2", T0 + t, *(None if math.isnan(value) else value for value in rest)) for t, *rest in rows]
    for t in range(0, 4 * 3600 + 1, 300):
        arrived = [reading for reading in own if t - 300 < reading.ts - T0 <= t]
        run.post(arrived + minutes("a", max(0, t - 300), t), t + 95)
    assert_right(drawn, sum(bill.metered_kwh for bill in run.bills()), any(bill.estimated for bill in run.bills()))
    assert run.differences() == []
