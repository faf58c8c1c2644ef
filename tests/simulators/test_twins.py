"""Each twin, against first-order responses and energy balances."""

import math

import numpy as np
import pytest
from field_rig import FieldBench

from gridtick.protocols import InputError
from gridtick.simulators import PoolModelError, SetPoint
from rig import T0, site_with, trace_of

POOL = {"id": "dc", "bus": 31, "servers": 10_000}  # 2,400 kW, and 0.1 kW a server.
BATTERY = {"id": "store", "bus": 19, "power_kw": 360, "capacity_kwh": 10, "efficiency": 0.81}
TURBINE = {"id": "mill", "bus": 24, "turbine_radius_m": 20}  # On 420 kW of load.
KW_AT_1_M_S = 0.5 * 1.225 * math.pi * 20**2 / 1000


def bench_with(step_s=None, speeds=(0,), **tables):
    return FieldBench(site_with(**{"buyers": [], "pools": []} | tables), speeds, step_s)


def test_a_pool_answers_with_its_true_lag_and_gain():
    bench = bench_with(0.05, pools=[POOL | {"response_s": 1.5, "true_response_s": 2, "true_gain": 0.9}])
    summary = bench.tell(1.23, "dc", busy_servers=8000, reduction_kw=200, position_kw=150).finish(70)["pools"]["dc"]

    def true_kw(at_s):
        return 2400 - 180 * -np.expm1(-np.maximum(at_s - 1.23, 0) / 2)

    reports, series = bench.sent("pool/dc"), bench.series
    assert reports.index.tolist() == pytest.approx(np.arange(701) / 10)
    assert reports.p_kw.tolist() == pytest.approx(true_kw(reports.index), abs=1e-3)
    assert series.dc_kw.tolist() == pytest.approx(true_kw(series.index), abs=2e-3)
    assert series.dc_told_kw[[1.2, 1.25]].tolist() == [2400, 2200]
    shed_kwh = 180 * (68.77 - 2) / 3600
    assert summary["reduction_kwh"] == pytest.approx(shed_kwh, abs=1e-4)
    assert bench.sent("meter/31").energy_kwh[70] == pytest.approx(2550 * 70 / 3600 - shed_kwh, abs=1e-5)
    assert summary["market_revenue"] == pytest.approx(150 * 68.77 / 3600 * 0.2, abs=1e-4)
    assert summary["command_travel_kw"] == 200


def test_a_pool_lags_as_its_data_sheet_says_unless_told_otherwise():
    bench = bench_with(pools=[POOL | {"response_s": 4, "report_hz": 0.5}]).tell(0, "dc", busy_servers=9000).run(5)
    assert bench.sent("pool/dc").p_kw.to_dict() == pytest.approx(
        {0: 2400, 2: 2300 + 100 * math.exp(-0.5), 4: 2300 + 100 / math.e}
    )


def test_a_pool_with_too_much_gain_cannot_shed_more_than_it_has():
    bench = bench_with(pools=[POOL | {"true_gain": 1.5}]).tell(1, "dc", busy_servers=1000).run(2)
    assert bench.sent("pool/dc").loc[1, ["busy_servers", "p_kw"]].tolist() == [0, 1400]


def test_a_pool_sheds_its_cheapest_tier_first():
    tiers = [{"share": 0.3, "revenue_per_request": 0.00004}, {"share": 0.2, "revenue_per_request": 0.00001}]
    bench = bench_with(pools=[POOL | {"tiers": tiers}])
    pool = bench.tell(0, "dc", busy_servers=7000, reduction_kw=300, price_per_mwh=0).finish(100)["pools"]["dc"]
    # Each server serves 10 requests. The 2,000 cheapest are shed, and 1,000 of the next 3,000.
    assert pool["revenue"] == pytest.approx(10 * (2000 * 0.00004 + 5000 * 0.00007))
    lost, saved = 10 * (2000 * 0.00001 + 1000 * 0.00004), 0.3 * 100 / 3600 * 19
    assert pool["profit_without_market"] - pool["profit"] == pytest.approx(lost - saved, abs=2e-4)


def test_a_users_model_stands_in_for_the_pool():
    calls = []

    def model(set_point, ts):
        calls.append((round(ts - T0, 3), set_point))
        return np.float32(2300 - set_point.reduction_kw / 2)

    bench = FieldBench(site_with(buyers=[], pools=[POOL]), step_s=0.05, pools={"dc": model})
    summary = bench.tell(0.25, "dc", valid_for_s=2, busy_servers=9900, reduction_kw=10).finish(3)
    told = dict(calls)
    assert sorted(told) == pytest.approx(sorted([0.25, 2.25, *np.arange(30) / 10]))
    full_service = SetPoint(10_000, 2400, 0)
    assert (told[0.2], told[0.25], told[2.25]) == (full_service, SetPoint(9900, 2390, 10), full_service)
    assert bench.series.dc_kw[[0.2, 0.25, 2.25]].tolist() == [2300, 2295, 2300]
    assert bench.series.head_kw[0.2] == pytest.approx(bench.series.baseline_head_kw[0.2])
    assert summary["reduction_kwh"] == pytest.approx(5 * 2 / 3600, abs=1e-4)


@pytest.mark.parametrize("answer", [None, "2400", math.nan, math.inf, -1, True, 2.4e6, [2400]])
def test_a_model_that_returns_nonsense_is_named_with_the_time(answer):
    bench = FieldBench(site_with(), pools={"dc31": lambda _, ts: 2400 if ts < T0 + 2 else answer})
    with pytest.raises(PoolModelError, match=r"pool dc31 returned .* at 2023-11-14T23:00:02Z"):
        bench.run(3)


def test_a_model_that_raises_keeps_its_own_traceback():
    with pytest.raises(PoolModelError, match="pool dc31 raised ZeroDivisionError at 2023-11-14T23:00:00Z") as caught:
        FieldBench(site_with(), pools={"dc31": lambda *_: 1 / 0}).run(1)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


@pytest.mark.parametrize("options", [{"pools": {"dc3": max}}, {"winds": {"wind": trace_of([1])}}])
def test_a_model_or_a_wind_for_nobody_is_refused(options):
    with pytest.raises(InputError, match="did you mean"):
        FieldBench(site_with(), **options)


def test_a_battery_stops_when_it_is_full_or_empty_and_when_its_command_runs_out():
    bench = bench_with(1, batteries=[BATTERY])
    bench.tell(1, "store", p_kw=500).tell(100, "store", p_kw=-360).tell(200, "store", valid_for_s=5, p_kw=36)
    summary = bench.finish(210)["batteries"]["store"]
    # At 360 kW it stores 0.09 kWh a second, and it gives its 10 kWh up in 90 s.
    changes = bench.sent("battery/store").p_kw.loc[lambda kw: kw.diff() != 0]
    assert changes.to_dict() == {0: 0, 1: 360, round(1 + 5 / 0.09, 4): 0, 100: -360, 190: 0, 200: 36, 205: 0}
    assert bench.series.store_stored_kwh[[11, 60, 145]].tolist() == pytest.approx([5.9, 10, 5], abs=1e-4)
    assert (bench.series.store_told_kw[70], bench.series.store_kw[70]) == (500, 0)
    charged_kwh = 5 / 0.9 + 0.05
    expected = {"start_kwh": 5, "end_kwh": 0.045, "least_kwh": 0, "most_kwh": 10, "charged_kwh": charged_kwh}
    expected |= {"discharged_kwh": 9, "losses_kwh": 0.1 * charged_kwh + 1, "wear": 0.27}
    expected |= {"market_revenue": 0.2 * (9 - charged_kwh), "command_travel_kw": 500 + 860 + 396 + 36}
    assert summary == pytest.approx(expected, abs=1e-4)


def test_a_battery_answers_with_its_true_lag_and_gain():
    bench = bench_with(0.01, batteries=[BATTERY | {"response_s": 0.1, "true_gain": 0.5}])
    bench.tell(1, "store", p_kw=-200).finish(2)
    after_s = np.maximum(bench.series.index - 1, 0)
    assert bench.series.store_kw.tolist() == pytest.approx(100 * np.expm1(-after_s / 0.1), abs=0.02)
    assert bench.sent("battery/store").stored_kwh[2] == pytest.approx(5 - 100 * 0.9 / 3600 / 0.9, abs=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_a_battery_keeps_its_limits_and_its_energy_whatever_it_is_told(seed):
    random = np.random.default_rng(seed)
    keys = {"capacity_kwh": 0.2, "true_response_s": [0, 0.1, 2][seed % 3], "true_gain": random.uniform(0.5, 2)}
    bench = bench_with(0.002, batteries=[BATTERY | keys])
    for at_s in np.cumsum(random.integers(1, 400, 25)) / 100:
        bench.tell(at_s, "store", valid_for_s=random.uniform(1, 5), p_kw=random.uniform(-600, 600))
    summary = bench.finish(at_s + 1)["batteries"]["store"]
    kw = bench.series.store_kw.to_numpy()
    stored_kwh = 0.1 + np.cumsum(np.where(kw > 0, 0.9 * kw, kw / 0.9)) * 0.002 / 3600
    assert abs(kw).max() <= 360
    assert (stored_kwh.min(), stored_kwh.max()) == pytest.approx((0, 0.2), abs=0.003)
    assert bench.series.store_stored_kwh.tolist() == pytest.approx(stored_kwh, abs=0.003)
    gained_kwh = 0.9 * summary["charged_kwh"] - summary["discharged_kwh"] / 0.9
    assert summary["end_kwh"] - 0.1 == pytest.approx(gained_kwh, abs=2e-4)
    metered_kwh = bench.sent("meter/19").energy_kwh.iloc[-1] - 90 * (at_s + 1) / 3600
    assert metered_kwh == pytest.approx(summary["charged_kwh"] - summary["discharged_kwh"], abs=2e-4)


def test_a_rotor_lags_and_gives_its_true_power_while_the_sensor_gives_the_wind():
    bench = bench_with(0.1, (5, 10), buyers=[TURBINE | {"true_power_coefficient": 0.36, "rotor_lag_s": 3}])
    bench.finish(120)
    slow_kw, fast_kw = 0.36 * KW_AT_1_M_S * 125, 0.36 * KW_AT_1_M_S * 1000
    middle_s = bench.series.index + 0.05 - 60  # Each step has the mean of its 0.1 s.
    wind_kw = np.where(middle_s < 0, slow_kw, fast_kw - (fast_kw - slow_kw) * np.exp(-middle_s / 3))
    assert bench.series.mill_kw.tolist() == pytest.approx(420 - wind_kw, abs=0.02)
    wind_kwh = (slow_kw * 63 + fast_kw * 57) / 3600
    assert bench.sent("meter/24").energy_kwh[120] == pytest.approx(14 - wind_kwh, abs=1e-5)
    assert bench.sent("wind/mill").speed_m_s.to_dict() == {0: 5, 60: 10}


def test_each_turbine_can_have_its_own_curve_and_its_own_wind(tmp_path):
    (tmp_path / "mast.csv").write_text("time,low [m/s],high [m/s]\n2023-11-14T23:00Z,4,6\n2023-11-14T23:01Z,5,8\n")
    own = {"true_power_curve": [[3, 0], [13, 100]]}
    buyers = [
        TURBINE | own | {"id": "filed", "wind": {"file": str(tmp_path / "mast.csv"), "column": "high"}},
        TURBINE | own | {"id": "given", "bus": 25},
        TURBINE | own | {"id": "usual", "bus": 7},
    ]
    bench = FieldBench(site_with(buyers=buyers), (13,), step_s=60, winds={"given": trace_of([3, 4])})
    bench.finish(120)
    assert bench.series[["filed_kw", "given_kw", "usual_kw"]].to_numpy().tolist() == [[390, 420, 100], [370, 410, 100]]


def test_panels_export_and_are_curtailed_until_the_command_runs_out():
    buyers = [
        {"id": "farm", "bus": 19, "solar_kw": 4990, "export": True},
        {"id": "roof", "bus": 4, "solar_kw": 500},
    ]
    bench = bench_with(1, buyers=buyers, simulation={"sun_start_hour": 12, "cloudiness": 0})
    bench.tell(2, "farm", valid_for_s=3, curtailed_kw=1800).tell(2, "roof", curtailed_kw=500)
    summary = bench.tell(7, "farm", valid_for_s=1, curtailed_kw=9000).finish(10)
    series = bench.series
    assert series.farm_kw.tolist() == pytest.approx([-4900] * 2 + [-3100] * 3 + [-4900] * 2 + [90] + [-4900] * 2, 1e-5)
    assert not series.roof_kw.any()
    assert series.head_kw[0] < -1000 < 0 < series.head_kw[2]
    assert series.baseline_head_kw.tolist() == pytest.approx([series.head_kw[0]] * 10, abs=0.01)
    assert series.highest_voltage_pu[0] > 1
    assert bench.sent("solar/farm").p_kw.tolist() == pytest.approx([4990] * 10, 1e-5)
    assert bench.sent("wind/farm").empty
    curtailed_kwh = (3 * 1800 + 4990) / 3600
    assert summary["exporters"] == {"farm": {"curtailed_kwh": pytest.approx(curtailed_kwh, abs=1e-4)}}
    assert bench.sent("meter/19").energy_kwh[10] == pytest.approx(curtailed_kwh - 49_000 / 3600, abs=1e-4)


def test_shortage_follows_contracts_from_a_file(tmp_path):
    rows = "".join(f"2023-11-14T23:0{minute}:00Z,{kw}\n" for minute, kw in enumerate([400, 500]))
    (tmp_path / "contracts.csv").write_text("time,mill\n" + rows)
    bench = bench_with(buyers=[TURBINE | {"contract_kw": 300}], contracts={"files": [str(tmp_path / "contracts.csv")]})
    assert bench.finish(180)["shortage_kwh"] == pytest.approx((20 + 120) / 60, abs=1e-4)
    assert [minute.shortage_kw for minute in bench.minutes] == [20, 0, 120]
