"""The head meter, voltage readings, and meters with habits."""

import numpy as np
import pandapower
import pandapower.networks
import pytest
from field_rig import FieldBench
from pydantic import ValidationError

from gridtick.protocols import InputError
from rig import T0, site_with

CALM_HEAD_KW = 7051.472


def test_the_rough_feeder_agrees_with_pandapower():
    keys = {"constant_impedance": 0.4, "constant_current": 0.3, "impedance_scale": 1.1, "head": {}, "voltage": {}}
    bench = FieldBench(site_with(simulation=keys, pools=[{"id": "dc", "bus": 1, "servers": 1}]))
    bench.finish(3)
    net = pandapower.networks.case33bw()
    net.line.length_km *= 1.1
    for name in net.load.columns:
        if name.startswith(("const_z", "const_i")):
            net.load[name] = 40.0 if name.startswith("const_z") else 30.0
    pandapower.runpp(net, numba=False, max_iteration=50)
    assert bench.sent("head").p_kw[0] == pytest.approx(1000 * net.res_ext_grid.p_mw[0] + 0.24, abs=0.01)
    assert bench.minutes[0].head_kw == pytest.approx(bench.sent("head").p_kw[0], abs=0.001)
    voltage_pu = net.res_bus.vm_pu[17]
    share = 0.4 * voltage_pu**2 + 0.3 * voltage_pu + 0.3
    last = bench.sent("meter/18").loc[3, ["voltage_pu", "p_kw", "q_kvar", "energy_kwh"]]
    assert last.tolist() == pytest.approx([voltage_pu, 90 * share, 40 * share, 90 * share * 3 / 3600], rel=2e-5)


def test_the_head_meter_has_its_own_rate_noise_and_delay():
    keys = {"head": {"hz": 50, "noise_kw": 2, "delay_ms": 250}, "delay_ms": 30}
    readings = FieldBench(site_with(simulation=keys)).run(20).sent("head")
    assert (readings.ts - T0).tolist() == pytest.approx(np.arange(len(readings)) / 50, abs=1e-5)
    assert (readings.ts - T0 + 0.28).tolist() == pytest.approx(readings.index, abs=1e-5)
    assert (readings.p_kw.mean(), readings.p_kw.std()) == pytest.approx((CALM_HEAD_KW, 2), abs=0.2)


@pytest.mark.parametrize(
    ("tables", "count"),
    [
        ({}, 0),
        ({"operator": {"head": "smooth"}}, 11),
        ({"operator": {"head": "smooth"}, "simulation": {"head": {"hz": 0}}}, 0),
    ],
)
def test_there_is_a_head_meter_where_the_operator_needs_one(tables, count):
    assert len(FieldBench(site_with(**tables)).run(1).sent("head")) == count


@pytest.mark.parametrize("fault", ["silent", "stuck", "reversed", "scaled"])
def test_the_head_meter_fails_for_the_time_given(fault):
    keys = {"hz": 1, "fault": fault, "fault_after_s": 2, "fault_for_s": 2, "timestamps": False}
    bench = FieldBench(site_with(simulation={"head": keys}), step_s=1)
    bench.tell(1.5, "dc31", busy_servers=5000).finish(5)
    readings, true_kw = bench.sent("head"), bench.series.head_kw
    shown = {"stuck": true_kw[1], "reversed": -true_kw[2], "scaled": 1000 * true_kw[2]}
    expected = true_kw[[0, 1, 4]].to_dict() | (dict.fromkeys([2, 3], shown[fault]) if fault in shown else {})
    assert readings.p_kw.to_dict() == pytest.approx(expected)
    assert list(readings) == ["p_kw"]


def test_voltage_readings_have_their_own_buses_rate_noise_and_delay():
    keys = {"buses": [33], "hz": 20, "noise_pu": 0.001, "delay_ms": 100}
    bench = FieldBench(site_with(simulation={"voltage": keys}), step_s=10)
    bench.finish(20)
    readings = bench.sent("meter/33").iloc[:398]
    assert readings.index.tolist() == pytest.approx(0.1 + np.arange(398) / 20)
    assert (readings.ts - T0).tolist() == pytest.approx(np.arange(398) / 20, abs=1e-5)
    true_pu = bench.series.lowest_voltage_pu[0]
    assert (readings.voltage_pu.mean(), readings.voltage_pu.std()) == pytest.approx((true_pu, 0.001), abs=0.0002)
    assert "voltage_pu" not in bench.sent("meter/18")


def readings_with(habits, minutes=5, speeds=(0,), **buyer):
    """Bus 4 draws 2 kWh a minute."""
    buyers = [{"id": "mill", "bus": 4, "power_curve": [[0, 0], [10, 300]], **buyer}]
    bench = FieldBench(site_with(buyers=buyers, simulation={"meters": [{"buses": [4], **habits}]}), speeds)
    bench.run(60 * minutes + 0.1)
    assert bench.sent("meter/3").energy_kwh.tolist() == pytest.approx(1.5 * np.arange(minutes + 1))
    return bench.sent("meter/4")


@pytest.mark.parametrize(
    ("habits", "shown"),
    [
        ({"step_kwh": 5}, [0, 0, 0, 5, 5, 10]),
        ({"refresh_s": 120}, [0, 0, 4, 4, 8, 8]),
        ({"stops_after_s": 120}, [0, 2, 4, 4, 4, 4]),
        ({"start_kwh": 100, "wrong_value_after_s": 100}, [100, 102, 0, 106, 108, 110]),
        ({"start_kwh": 100, "reset_after_s": 150}, [100, 102, 104, 1, 3, 5]),
        ({"start_kwh": 995, "rollover_kwh": 1000}, [995, 997, 999, 1, 3, 5]),
        ({"swapped_after_s": 180, "swapped_kwh": 777}, [0, 2, 4, 777, 779, 781]),
        ({"period_s": 150}, [0, 5, 10]),
        ({"reversed": True}, [0, -2, -4, -6, -8, -10]),
    ],
)
def test_a_register_has_its_habit(habits, shown):
    readings = readings_with(habits)
    assert readings.energy_kwh.tolist() == pytest.approx(shown)
    assert set(readings.p_kw) == {-120 if "reversed" in habits else 120}


def test_a_meter_that_sums_its_parts_speaks_as_each_comes_in():
    readings = readings_with({"parts": 3}, 1, (0, 3))
    assert readings.index.tolist() == [0, 60, 60.02, 60.04]
    assert readings.energy_kwh.tolist() == pytest.approx([0, 2 / 3, 4 / 3, 2], abs=1e-6)
    assert readings.p_kw.tolist() == [120, 90, 60, 30]


@pytest.mark.parametrize(
    ("registers", "shown"),
    [
        ("net", {"energy_kwh": [0, 2, -1, 1]}),
        ("import", {"energy_kwh": [0, 2, 2, 4]}),
        ("import-export", {"energy_kwh": [0, 2, 2, 4], "export_kwh": [0, 0, 3, 3]}),
        ("none", {}),
    ],
)
def test_export_shows_in_the_registers_that_a_meter_has(registers, shown):
    readings = readings_with({"registers": registers}, 3, (0, 10), export=True)
    assert readings.filter(like="kwh").to_dict("list") == shown


def test_a_meters_clock_falls_back():
    assert (readings_with({"clock_back_after_s": 100}, 3).ts - T0).tolist() == [0, 60, 120 - 3600, 180 - 3600]


def test_habits_reach_tenants_and_a_later_table_outranks_an_earlier():
    name, other, *_ = (tenant.id for tenant in site_with("colocation").tenants)
    tables = [{"period_s": 30, "step_kwh": 10}, {"tenants": [name], "period_s": 60}]
    bench = FieldBench(site_with("colocation", simulation={"meters": tables})).run(120)
    assert [len(bench.sent(topic)) for topic in (f"tenant/{name}", f"tenant/{other}", "meter/2")] == [3, 5, 5]
    kwh = bench.sent(f"tenant/{name}").energy_kwh
    assert kwh[120] > 0
    assert set(kwh % 10) == {0}


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"meters": [{"buses": [99]}]}, "no bus 99"),
        ({"voltage": {"buses": [0]}}, "no bus 0"),
        ({"loads": [{"file": "absent.csv", "buses": [34]}]}, "no bus 34"),
        ({"meters": [{"tenants": ["nobody"]}]}, "no tenant 'nobody'"),
        ({"head": {"fault_after_s": 5}}, "without a fault"),
        ({"constant_impedance": 0.8, "constant_current": 0.3}, "parts of 1"),
    ],
)
def test_keys_that_cannot_apply_are_refused(keys, said):
    with pytest.raises((InputError, ValidationError), match=said):
        FieldBench(site_with(simulation=keys))
