"""The field's figures, against arithmetic and against its own series."""

import math
import tracemalloc

import numpy as np
import pytest
from field_rig import FieldBench

from rig import T0, site_with

FEEDER_KW = 3917.677  # At the head, with only the feeder's own loads.
AT_THE_HEAD = {  # Whatever is at bus 1 reaches the head with no loss.
    "buyers": [{"id": "mill", "bus": 1, "load_kw": 100, "power_curve": [[0, 0], [10, 100]]}],
    "pools": [],
    "batteries": [{"id": "store", "bus": 1, "power_kw": 9000, "capacity_kwh": 9000}],
    "simulation": {"head": {"hz": 0}},
}


def test_errors_are_weighted_by_time_and_left_starts_after_two_minutes():
    site = site_with(**AT_THE_HEAD, operator={"head": "follow", "target_kw": FEEDER_KW})
    bench = FieldBench(site, (0, 10))  # With no market the head is 100 kW over in every other minute.
    bench.tell(120, "store", p_kw=-90).tell(183, "store", p_kw=0)
    target = bench.finish(240)["target"]
    # It is 100 kW over for 60 s, 10 kW over for 60 s, and 90 kW under for 3 s.
    settled_squares = 10**2 * 60 + 90**2 * 3
    assert target["rms_error_kw"] == pytest.approx(math.sqrt((100**2 * 60 + settled_squares) / 240), abs=0.01)
    assert target["mean_abs_error_kw"] == pytest.approx((6000 + 600 + 270) / 240, abs=0.01)
    assert target["left"] == pytest.approx(math.sqrt(settled_squares / 120) / 50, rel=1e-4)
    assert 10 <= target["settled"]["p95_error_kw"] <= 10.1
    assert (target["p95_error_kw"], target["settled"]["max_error_kw"]) == pytest.approx((100, 90), abs=0.01)
    baseline = target["baseline"]
    assert (baseline["rms_error_kw"], baseline["left"]) == pytest.approx((50 * 2**0.5, 2**0.5), rel=1e-4)

    worst, last = bench.field.worst_minute, bench.field.last_minute
    assert (worst["time"] - T0).tolist() == (last["time"] - T0).tolist() == [180, 183]
    assert worst["store_told_kw"].tolist() == worst["store_kw"].tolist() == [-90, 0]


def test_the_worst_minute_is_kept_when_better_ones_follow():
    bench = FieldBench(site_with(**AT_THE_HEAD), (10,))
    bench.tell(10, "store", p_kw=900).tell(20, "store", p_kw=0).tell(200, "store", valid_for_s=5, p_kw=50).finish(400)
    assert (bench.field.worst_minute["time"] - T0).tolist() == [180, 200, 205]
    assert (bench.field.last_minute["time"] - T0).tolist() == [360]


def test_only_time_past_a_cap_or_the_export_limit_counts():
    bench = FieldBench(site_with(**AT_THE_HEAD, operator={"head": "cap", "max_export_kw": 1000}))
    bench.tell(10, "operator", target_kw=FEEDER_KW + 64).tell(30, "store", p_kw=-50).tell(50, "store", p_kw=-6000)
    summary = bench.tell(55, "operator").finish(60)
    cap = summary["cap"]
    assert (cap["seconds_over"], cap["kwh_over"], cap["most_over_kw"]) == pytest.approx((20, 0.2, 36), abs=0.001)
    assert cap["baseline"]["seconds_over"] == summary["target"]["seconds"] == 45
    assert summary["target"]["mean_abs_error_kw"] == pytest.approx(36 * 20 / 45, abs=0.001)
    assert summary["target"]["left"] is None
    export = summary["export_limit"]
    assert (export["seconds_over"], export["most_over_kw"]) == pytest.approx((10, 4900 - FEEDER_KW), abs=0.001)
    assert export["baseline"]["seconds_over"] == 0


def test_smoothing_is_judged_with_and_without_the_standing_reduction():
    bench = FieldBench(site_with(**AT_THE_HEAD, operator={"head": "smooth"}), (0, 10))
    bench.tell(0, "operator", target_kw=FEEDER_KW + 20, standing_kw=30)
    target = bench.tell(0, "store", p_kw=-80).tell(60, "store", p_kw=20).finish(120)["target"]
    assert (target["rms_error_kw"], target["from_moving_average"]["rms_error_kw"]) == pytest.approx((0, 30), abs=0.001)
    assert (target["mean_standing_kw"], target["baseline"]["rms_error_kw"]) == pytest.approx((30, 50), abs=0.001)


def test_the_voltage_violation_is_that_of_the_worst_bus_over_time():
    bench = FieldBench(site_with(feeder={"min_voltage_pu": 0.8}), step_s=10)
    voltage = bench.tell(10, "dc31", busy_servers=0).finish(40)["voltage"]
    before_pu, after_pu = bench.series.lowest_voltage_pu[[0, 10]]
    assert before_pu < 0.8 < after_pu
    assert (voltage["violation_pu_s"], voltage["seconds_outside"]) == pytest.approx((10 * (0.8 - before_pu), 10), 1e-4)
    assert voltage["baseline"]["violation_pu_s"] == pytest.approx(40 * (0.8 - before_pu), 1e-4)


def test_a_participant_with_the_name_of_a_column_does_not_replace_it():
    buyers = [{"id": "time", "bus": 2, "solar_kw": 1}, {"id": "baseline_head", "bus": 3, "solar_kw": 1}]
    bench = FieldBench(site_with(buyers=buyers, pools=[{"id": "head", "bus": 1, "servers": 1000}]), step_s=1)
    assert bench.finish(1)["by_time"]["mean_head_kw"] == pytest.approx(FEEDER_KW + 240, abs=0.001)
    row = bench.series.loc[0, ["head_kw", "baseline_head_kw", "participant_head_kw", "participant_baseline_head_kw"]]
    assert row.tolist() == pytest.approx([FEEDER_KW + 240, FEEDER_KW + 240, 240, 90], abs=0.001)


def shaken(site, seconds, step_s=None):
    bench, random = FieldBench(site, (5, 3), step_s), np.random.default_rng(5)
    for at_s in np.arange(1, 4 * seconds) / 4:
        bench.tell(at_s, "dc23", busy_servers=int(random.integers(2000, 4000)))
        bench.tell(at_s, "battery19", p_kw=random.uniform(-200, 300))
        bench.tell(at_s, "solar20", curtailed_kw=random.uniform(0, 60))
    return bench, bench.finish(seconds)


def test_the_figures_of_a_rough_plant_are_those_of_its_fine_series():
    operator = {"head": "follow", "target_kw": 4300}
    site = site_with("field33", operator=operator, simulation={"head": {"hz": 1, "noise_kw": 1}})
    bench, summary = shaken(site, 70, step_s=0.002)
    series = bench.series
    assert len(series) == 35_000
    assert summary["target"]["rms_error_kw"] == pytest.approx(np.sqrt(((series.head_kw - 4300) ** 2).mean()), rel=0.01)
    assert summary["target"]["p95_error_kw"] == pytest.approx((series.head_kw - 4300).abs().quantile(0.95), rel=0.03)
    assert summary["by_time"]["baseline"]["std_head_kw"] == pytest.approx(series.baseline_head_kw.std(), rel=0.001)
    readings = bench.sent("head").p_kw
    assert (readings - series.head_kw[readings.index]).std() == pytest.approx(1, abs=0.3)  # The meter's noise.

    untraded = FieldBench(site, (5, 3), step_s=1)
    untraded.finish(70)
    assert untraded.series.head_kw.tolist() == pytest.approx(series.baseline_head_kw[untraded.series.index].tolist())
    extra_kwh = bench.field.totals().extra_kwh
    for name, bus in {"solar20": 20, "wind6": 6}.items():
        with_kwh, without_kwh = (run.sent(f"meter/{bus}").energy_kwh[70] for run in (bench, untraded))
        assert extra_kwh[name] == pytest.approx(with_kwh - without_kwh, abs=2e-6)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_run():
    bench = FieldBench(site_with("field33", simulation={"head": {"hz": 0}, "turbulence_hz": 1}), (5, 3))
    held = []
    tracemalloc.start()
    for minute in range(1, 13):
        for at_s in range(60 * minute - 60, 60 * minute, 3):
            bench.tell(at_s, "dc23", busy_servers=3000 + at_s).tell(at_s, "battery19", p_kw=at_s % 7)
        bench.run(60 * minute).arrivals.clear()
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[-1] - held[3] < 60_000
