"""No dense matrices: columns only for participants, rows only within their reach, and prices by a transposed solve."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from gridtick.daemon import Controller
from gridtick.daemon.control import flows
from gridtick.daemon.control.flows import FlowSolver, GridRequest, is_of_feeder
from gridtick.experiments.bench.feeders import crowded_site, write_network
from gridtick.grid import FeederError, PowerFlow, linearise
from gridtick.grid.feeder import check_size
from gridtick.grid.network import in_short
from gridtick.market import Clearing
from gridtick.reports.diagram import MEASURES, Diagram


def solved_site(folder, buses):
    site = crowded_site(write_network(folder / "net.json", buses), range(2, buses + 1))
    request = Controller(site, 0.0).flow_request(0.0)
    solver = FlowSolver(site.grid)
    return site, solver, solver.solve(request)


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    return solved_site(tmp_path_factory.mktemp("large"), 600)


def priced(result, row=0):
    limit_prices = np.zeros(len(result.network.room))
    limit_prices[row] = 100.0
    return GridRequest(result.request.ts, "loss-aware", Clearing(np.zeros(0), np.zeros(0), 200.0, limit_prices))


def test_no_limit_that_is_left_out_can_be_reached(large):
    site, _, result = large
    # Put the lower limit where some buses break it, some could, and some cannot.
    feeder = replace(site.grid, min_voltage_pu=float(np.quantile(result.metered.voltage_pu, 0.1)))
    few = linearise(feeder, result.metered, result.reference, watched=[1])
    every = linearise(replace(feeder, reach_kw=()), result.metered, result.reference)
    reach = abs(every.limit_per_kw[:, feeder.places]) @ feeder.reach_kw
    reachable = {name for name, near in zip(every.names, every.room <= reach, strict=True) if near}
    assert set(every.widened) < reachable <= set(few.names)
    assert len(few.names) < len(every.names) / 2
    assert few.widened == every.widened
    assert [few.names[row] for row in few.voltage_rows[1]] == ["bus 2 min voltage", "bus 2 max voltage"]


def test_a_transposed_solve_prices_every_bus_as_the_whole_matrix_would(large):
    site, _, result = large
    network = pickle.loads(pickle.dumps(linearise(replace(site.grid, reach_kw=()), result.metered, result.reference)))
    prices = np.random.default_rng(0).random(len(network.room)) * np.where(network.is_voltage, 1e4, 1)
    assert network.priced(prices) == pytest.approx(prices @ network.limit_per_kw)
    places = np.array(site.grid.places)[::-1]
    assert np.allclose(network.limits_at(places), network.limit_per_kw[:, places])
    assert network.with_room(0 * network.room).room.sum() == 0 < network.room.sum()


def test_head_sensitivities_hold_at_a_bus_with_no_participant(large):
    site, _, result = large
    solve, step = PowerFlow(site.grid).solve, np.eye(600)[599]
    up, down = (solve(result.request.metered_kw + kw * step, result.request.kvar) for kw in (5, -5))
    assert result.metered.head_per_kw[599] == pytest.approx((up.head_kw - down.head_kw) / 10, rel=1e-5)


def assert_usable(site, result, state):
    assert len(state.model_dump_json()) < 1_000_000
    assert is_of_feeder(state, site.grid)
    assert state.every_bus.voltage_pu == pytest.approx(result.metered.voltage_pu, abs=1e-6)
    assert min(state.every_bus.price_per_mwh) >= 200
    assert {member.bus for member in site.members} <= {bus.bus for bus in state.buses}
    assert min(bus.voltage_pu for bus in state.buses) == min(state.every_bus.voltage_pu)
    for measure in MEASURES:
        drawing, _ = Diagram(site, upright=False).blocks(state.model_dump(), measure)
        assert sum(len(trace["x"]) for trace in drawing["data"]) < 4000


def test_a_large_feeders_message_lists_the_notable_and_has_columns_for_the_rest(large, monkeypatch):
    site, solver, result = large
    assert len(solver.report(priced(result)).buses) == 600
    monkeypatch.setattr(flows, "LISTED_BUSES", 500)
    state = solver.report(priced(result))
    assert len(state.buses) < 300
    assert_usable(site, result, state)
    assert solver.report(replace(priced(result), ts=60.0)) is None


@pytest.mark.slow
def test_ten_thousand_buses(tmp_path):
    site, solver, result = solved_site(tmp_path, 10_000)
    assert len(pickle.dumps(result)) < 20e6  # One dense matrix would be 800 MB.
    assert_usable(site, result, solver.report(priced(result)))


def test_the_limit_is_named():
    with pytest.raises(FeederError, match="has 20,001 buses, and the limit is 20,000"):
        check_size(20_001)


def test_limits_are_listed_in_short():
    names = [f"bus {bus} min voltage" for bus in (7, 8, 9, 12, "611.3", 13)] + ["line 1-2 rating"] * 2
    assert in_short(names) == "min voltage at bus 7 to 9, 12, 611.3, 13; rating of line 1-2"
    assert in_short(f"bus {2 * n} max voltage" for n in range(5000)).endswith("56, 58 and 4,970 more")
