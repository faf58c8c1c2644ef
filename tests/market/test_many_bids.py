from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from gridtick.grid import PowerFlow, linearise, load_feeder
from gridtick.market import Auction, SolverFailure
from gridtick.market.program import Program
from gridtick.market.simplex import DualSimplex


def crowd(seed, count):
    """Bidders all over the 33-bus feeder, on which every third line is near its rating and some voltages are low."""
    random, feeder = np.random.default_rng(seed), load_feeder("case33bw")
    flow = PowerFlow(feeder).solve(np.array(feeder.load_kw), np.array(feeder.load_kvar))
    lines = [
        line if index % 3 else replace(line, max_a=random.uniform(0.98, 1.2) * abs(flow.current_a[index]))
        for index, line in enumerate(feeder.lines)
    ]
    network = linearise(replace(feeder, lines=tuple(lines), min_voltage_pu=0.92), flow, flow)
    return random, network, random.integers(1, 34, count), random.random(count) < 0.5


def best_welfare(network, buses, buys, bid, quantity):
    sign = np.where(buys, 1, -1)
    rows = network.limit_per_kw[:, buses - 1] * sign
    scale = abs(rows).max(axis=1).clip(min=1e-12)
    balance, bounds = [sign * network.head_per_kw[buses - 1]], np.column_stack([0 * quantity, quantity])
    return -linprog(-sign * bid, rows / scale[:, None], network.room / scale, balance, [0], bounds).fun


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_from_cycle_to_cycle_the_optimum_is_scipys_without_falling_back(seed, tied, monkeypatch):
    monkeypatch.delattr(Program, "_by_highs")
    random, network, buses, buys = crowd(seed, 200)
    auction, sign = Auction(network, buses, buys), np.where(buys, 1, -1)
    bid, quantity = np.zeros((2, 200))
    for changing in (200, 20, 20, 1, 200):
        chosen = random.permutation(200)[:changing]
        bid[chosen] = random.choice([100, 233, 1000], changing) if tied else random.uniform(-50, 500, changing)
        quantity[chosen] = random.choice([0, 5, 30], changing)
        clearing = auction.clear(bid, quantity)
        x, gain = clearing.position_kw, sign * (bid - clearing.price_per_mwh)
        assert (sign * bid) @ x == pytest.approx(best_welfare(network, buses, buys, bid, quantity), rel=1e-6)
        assert (network.limit_per_kw[:, buses - 1] @ (sign * x) - network.room).max() < 1e-5
        assert (gain[x > 1e-5] > -1e-5).all()
        assert (gain[x < quantity - 1e-5] < 1e-5).all()


def test_where_the_quick_solver_gives_up_highs_decides(monkeypatch):
    random, network, buses, buys = crowd(0, 100)
    bid, quantity = random.uniform(1, 500, (2, 100))
    monkeypatch.setattr(DualSimplex, "solve", lambda *_: None)
    x = Auction(network, buses, buys).clear(bid, quantity).position_kw
    assert np.where(buys, bid, -bid) @ x == pytest.approx(best_welfare(network, buses, buys, bid, quantity))


def test_relief_that_nobody_offers_is_a_failure():
    _, network, buses, buys = crowd(0, 100)
    auction = Auction(network, buses, buys)
    auction.set_room(network.room - 1)
    with pytest.raises(SolverFailure):
        auction.clear(np.full(100, 100.0), np.ones(100))
