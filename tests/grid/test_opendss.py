"""Unbalanced feeders, against OpenDSS run on the same files with nothing of gridtick's between."""

import pickle
import re
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pydantic import ValidationError

from gridtick import experiments
from gridtick.daemon import Controller
from gridtick.daemon.books.ledger import Ledger
from gridtick.daemon.control.feedback.margins import Margins
from gridtick.daemon.control.flows import FlowSolver
from gridtick.experiments.offline import replay
from gridtick.experiments.scenario import Scenario
from gridtick.grid import NotConverged, solver_for
from gridtick.protocols.site.feeder import FeederSection
from gridtick.reports.diagram import MEASURES, Diagram
from gridtick.simulators.physics import physics_for
from rig import M2, T0, invoke, shared, site_with, trace_of

opendssdirect = pytest.importorskip("opendssdirect")
VILLAGE = Path(__file__).parent / "cases/village/Master.dss"


def site_on(network=VILLAGE, buyer="Farm.3", pool="green", operator=None, **feeder):
    return site_with(
        feeder={"network": str(network), **feeder},
        buyers=[{"id": "wind", "bus": buyer, "load_kw": 100.0, "turbine_radius_m": 20}],
        pools=[{"id": "dc", "bus": pool, "servers": 3000}],
        operator=operator or {},
    )


def nominal(feeder):
    kw = np.subtract(feeder.load_kw, feeder.generation_kw)
    return solver_for(feeder).solve_both(kw, kw, np.array(feeder.load_kvar))[0]


def calm(site):
    return FlowSolver(site.grid).solve(Controller(site, 0.0).flow_request(0.0))


def plain_opendss(*commands, script=VILLAGE):
    opendssdirect.Basic.AllowChangeDir(False)
    engine = opendssdirect.dss.NewContext()
    for command in (f'redirect "{script}"', "set tolerance=1e-9 maxiterations=100", *commands, "solve"):
        engine.Text.Command(command)
    return engine


def play(site, speeds, ledger=None):
    minutes, posted = [], []
    summary = replay(Scenario(site, trace_of(speeds), T0, T0 + 60 * len(speeds)), ledger, minutes.append, posted.append)
    return summary, minutes, [body for body in posted if body.kind == "grid"]


def test_every_phase_is_as_opendss_has_it():
    feeder = pickle.loads(pickle.dumps(site_on().grid))
    flow, engine = nominal(feeder), plain_opendss()
    assert [-flow.head_kw, -flow.head_kvar] == pytest.approx(engine.Circuit.TotalPower(), abs=0.01)
    assert flow.loss_kw == pytest.approx(engine.Circuit.Losses()[0] / 1000, abs=0.01)
    expected_pu = dict(zip(engine.Circuit.AllNodeNames(), engine.Circuit.AllBusMagPu(), strict=True))
    assert dict(zip(feeder.phases.voltage_names, flow.phase_pu, strict=True)) == pytest.approx(expected_pu, abs=1e-6)
    engine.Circuit.SetActiveElement("line.lane")
    amperes = dict(zip(feeder.phases.current_names, abs(flow.phase_a), strict=True))
    assert [amperes["green-12.2"], amperes["green-12.3"]] == pytest.approx(engine.CktElement.CurrentsMagAng()[:4:2])
    assert feeder.generation_kw[feeder.index["church"]] == pytest.approx(40)
    max_a = {line.name: line.max_a for line in feeder.lines}
    assert (max_a["church-green"], max_a["green-12"], max_a["source-reg"]) == (300, np.inf, np.inf)
    assert max_a["green-mill"] == pytest.approx(1.1 * 500 / (3**0.5 * 12.47), rel=1e-3)


def test_a_feeder_with_no_ground_is_as_opendss_has_it_and_trades():
    script = VILLAGE.parent.with_name("three-wire.dss")
    site = site_on(script, buyer="b.3.1", pool="c", min_voltage_pu=0.8)
    flow, engine = nominal(site.grid), plain_opendss(script=script)
    assert [-flow.head_kw, -flow.head_kvar] == pytest.approx(engine.Circuit.TotalPower(), abs=0.01)
    assert flow.phase_pu.min() == pytest.approx(min(engine.Circuit.AllBusMagPu()), abs=1e-5)
    assert sum(site.grid.generation_kw) == pytest.approx(90, abs=0.01)
    assert {line.name: line.max_a for line in site.grid.lines}["a-b"] == 530
    assert play(site, [12, 0, 4])[0]["residual_fluctuation"] < 0.01


@pytest.mark.parametrize(
    ("master", "buses", "figures"),
    [
        ("13Bus/IEEE13Nodeckt.dss", 16, (3567.1, 112.4, 0.9608)),
        ("123Bus/IEEE123Master.dss", 132, (3615.2, 96.0, 0.9792)),
        pytest.param("8500-Node/Master-unbal.dss", 4876, (12_047.6, 1274.5, 0.9115), marks=pytest.mark.slow),
    ],
)
def test_the_ieee_feeders_give_opendss_own_figures(master, buses, figures):
    feeder = FeederSection(network=str(shared(f"data/feeders/{master}"))).build()
    flow = nominal(feeder)
    assert feeder.bus_count == buses
    assert (flow.head_kw, flow.loss_kw, flow.phase_pu.min()) == pytest.approx(figures, rel=1e-3)


@pytest.mark.parametrize(
    ("place", "load"),
    [
        ("farm", "bus1=farm.3 phases=1 kv=7.2"),
        ("green.1", "bus1=green.1 phases=1 kv=7.2"),
        (12, "bus1=12.2.3 phases=2 kv=12.47"),
        ("GREEN.1.2.3", "bus1=green kv=12.47"),
        ("mill", "bus1=mill conn=delta kv=0.48"),
        ("mill.3.1", "bus1=mill.1.3 phases=1 kv=0.48"),
    ],
)
def test_sensitivities_are_those_of_a_load_on_the_same_phases(place, load):
    feeder = FeederSection(network=str(VILLAGE)).build([place])
    flow, at = nominal(feeder), feeder.index[place]
    # The loads that follow the voltage are held too, at what they draw.
    engine = plain_opendss("set controlmode=off")
    drawn = {one.Name(): np.reshape(engine.CktElement.Powers(), (-1, 2)).sum(axis=0) for one in engine.Loads}
    held = [f"edit load.{name} model=1 vminpu=0.5 kw={kw} kvar={kvar}" for name, (kw, kvar) in drawn.items()]
    up, down = (
        plain_opendss("set controlmode=off", *held, f"new load.x {load} vminpu=0.5 kw={kw} kvar=0") for kw in (5, -5)
    )
    assert flow.head_per_kw[at] == pytest.approx(
        (down.Circuit.TotalPower()[0] - up.Circuit.TotalPower()[0]) / 10, abs=3e-3
    )
    per_kw = np.subtract(up.Circuit.AllBusMagPu(), down.Circuit.AllBusMagPu()) / 10
    found = dict(zip(feeder.phases.voltage_names, flow.voltage_per_kw[:, at], strict=True))
    assert found == pytest.approx(
        dict(zip(up.Circuit.AllNodeNames(), per_kw, strict=True)), abs=0.02 * abs(per_kw).max()
    )


def test_a_place_on_some_phases_takes_the_loads_on_them():
    feeder = FeederSection(network=str(VILLAGE)).build(["green.1", "Farm.3"])
    load_kw = dict(zip(feeder.buses, feeder.load_kw, strict=True))
    assert (load_kw["green.1"], load_kw["Farm.3"]) == pytest.approx((250, 300))
    assert load_kw["green"] == pytest.approx(120, rel=0.03)  # At constant current.
    assert (feeder.bus_count, len(feeder.buses), "farm" in load_kw) == (7, 8, False)


@pytest.mark.parametrize(
    ("buyer", "said"),
    [
        ("grene", "no live bus 'grene'; did you mean 'green'?"),
        ("farm.1", 'All that it has are "farm.3"'),
        ("mill.1", 'a load needs two phases or three, as in "mill.1.2"'),
        (12.3, 'a name in quotes, such as "12.3"'),
        ("Green", "another participant calls this place 'Green'"),
    ],
)
def test_a_wrong_place_is_named_with_its_cure(buyer, said):
    with pytest.raises(ValidationError, match=re.escape(said)):
        site_on(buyer=buyer)


def test_limits_go_by_phase():
    site = site_on(min_voltage_pu=0.95, ratings=[{"from_bus": "Green", "to_bus": 12, "max_a": 40.0}])
    network = calm(site).network
    assert "bus farm.3 min voltage" in network.widened
    assert [name for name in network.widened if name.startswith("line")] == ["line green-12.3 rating"]
    lower, upper = network.voltage_rows[site.grid.index["green"]]
    assert (network.names[lower], network.names[upper]) == ("bus green.3 min voltage", "bus green.2 max voltage")


def test_a_bus_shows_its_lowest_phase_unless_its_highest_is_in_danger():
    feeder = site_on().grid
    green = feeder.index["green"]
    phase_pu = np.ones((3, len(feeder.phases.at_head)))
    phase_pu[:, feeder.phases.of_bus[green]] = [[0.98, 1.0, 1.06], [0.98, 1.0, 1.095], [0.88, 1.0, 1.11]]
    assert feeder.bus_voltages(phase_pu)[:, green].tolist() == [0.98, 1.095, 0.88]


def test_load_at_a_bus_that_has_none_and_a_load_past_collapse():
    feeder = site_on().grid
    field, kw = physics_for(feeder), np.subtract([feeder.load_kw], feeder.generation_kw)
    at_reg, at_farm = np.eye(len(feeder.buses))[[feeder.index["reg"], feeder.index["Farm.3"]]]
    before_kw = field.solve(kw).head_kw
    assert field.solve(kw + 20 * at_reg).head_kw - before_kw == pytest.approx(20, abs=0.05)
    with pytest.raises(NotConverged):
        field.solve(kw + 9000 * at_farm)
    assert field.solve(kw).head_kw == pytest.approx(before_kw)


def test_the_fields_regulators_act_and_its_loads_can_follow_the_voltage():
    feeder = site_on().grid
    kw, reg = np.subtract([feeder.load_kw], feeder.generation_kw), feeder.phases.of_bus[feeder.index["reg"]]
    source = feeder.phases.of_bus[feeder.index["source"]]
    light, heavy = physics_for(feeder).solve(np.vstack([0.1 * kw, 2 * kw]), None, None).phase_pu
    assert (heavy[reg] / heavy[source]).max() > (light[reg] / light[source]).max() + 0.006  # A tap is 0.00625.

    solved, farm = physics_for(feeder, 1.0, (1.0, 0.0, 0.0)).solve(0 * kw, kw), feeder.index["Farm.3"]
    assert solved.drawn_kw[0, farm] == pytest.approx(300 * solved.voltage_pu[0, farm] ** 2, rel=1e-5)
    loss_kw = [physics_for(feeder, scale).solve(kw).head_kw[0] - kw.sum() for scale in (1.0, 1.1)]
    assert loss_kw[1] / loss_kw[0] == pytest.approx(1.1, abs=0.02)


def test_the_head_meter_corrects_the_loads():
    site = site_on()
    request = Controller(site, 0.0).flow_request(0.0)
    head_kw = calm(site).metered.head_kw - 300
    assert FlowSolver(site.grid).solve(replace(request, head_kw=head_kw)).metered.head_kw == pytest.approx(
        head_kw, abs=2
    )


def test_the_market_runs_settles_and_is_drawn_on_the_feeders_own_map(tmp_path):
    site = site_on()
    with closing(Ledger(tmp_path / "ledger.sqlite")) as ledger:
        summary, minutes, states = play(site, [12, 0, 4, 9, 3, 12], ledger)
    assert summary["residual_fluctuation"] < 0.01  # By time, the ramps of such wild wind would show.
    assert [state.head_kw for state in states[1:]] == pytest.approx([minute.head_kw for minute in minutes], abs=2.5)
    assert {bus.bus for bus in states[2].buses if bus.price_per_mwh is not None} == {"Farm.3", "green"}
    assert invoke("ledger", "verify", "--ledger", ledger.location).exit_code == 0
    for measure in MEASURES:
        drawing, _ = Diagram(site, upright=True).blocks(states[2].model_dump(), measure)
        (buyer,) = [trace for trace in drawing["data"] if trace["name"] == "Buyer"]
        assert (buyer["x"], buyer["y"]) == ([10], [7])


def test_the_operator_mends_a_violation_on_one_phase():
    _, without, _ = play(site_on(), [12] * 3)
    limit_pu = without[-1].lowest_voltage_pu + 0.002
    _, held, states = play(site_on(min_voltage_pu=limit_pu, operator={"hold_voltage": True}), [12] * 3)
    assert states[-1].binding_limits == ["bus farm.3 min voltage"]
    assert limit_pu - 1e-4 < held[-1].lowest_voltage_pu < limit_pu + 0.001


@pytest.mark.parametrize("phase", [np.argmin, np.argmax], ids=["lowest", "highest"])
def test_a_voltage_reading_corrects_the_model_whichever_phase_it_is_of(phase):
    site = site_on()
    flow, bus = calm(site), site.grid.index["green"]
    phases_pu = flow.metered.phase_pu[site.grid.phases.of_bus[bus]]
    assert np.ptp(phases_pu) > 0.005
    margins = Margins(site.grid, np.array([bus]), lambda _: 300.0)
    margins.receive_flow(flow)
    margins.receive(bus, 0.0, phases_pu[phase(phases_pu)] + 0.001)
    found = margins.untraded(0.0, flow.request.metered_kw, lambda _: np.zeros(1))
    rows = list(flow.network.voltage_rows[bus])
    assert found[rows] - flow.network.metered_margin[rows] == pytest.approx([0.001, -0.001])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("master", "buyer", "pool"),
    [("13Bus/IEEE13Nodeckt.dss", "611.3", "671"), ("123Bus/IEEE123Master.dss", "114.1", "76")],
)
def test_real_wind_on_one_phase_is_cancelled_by_a_pool_on_three(master, buyer, pool):
    site = site_on(shared(f"data/feeders/{master}"), buyer, pool)
    run = experiments.replay(site, shared(M2), start="2014-03-16T11:00", duration="30m")
    assert run.summary["residual_fluctuation_time_weighted"] < 0.03
