from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from gridtick.grid import Network, PowerFlow, linearise, load_feeder
from gridtick.market import Auction, Positions

FEEDER = load_feeder("case33bw")
POWER_FLOW, KVAR = PowerFlow(FEEDER), np.array(FEEDER.load_kvar)
NOMINAL = POWER_FLOW.solve(np.array(FEEDER.load_kw), KVAR)
# Round values make ties, which is where clearing is hard.
prices = st.sampled_from([50.0, 233.0, 1000.0]) | st.floats(1, 1000)
quantities = st.sampled_from([0.0, 100.0]) | st.floats(0.1, 200)


@st.composite
def markets(draw):
    """A random book on the 33-bus feeder, with random limits near enough to the nominal state to bind."""
    buses = st.sampled_from([6, 18, 31]) | st.integers(1, 33)
    book = draw(st.lists(st.tuples(buses, st.just(True), prices, quantities), min_size=1, max_size=5))
    book += draw(
        st.lists(st.tuples(buses, st.just(False), prices.map(lambda p: p / 2), quantities), min_size=1, max_size=5)
    )
    lines = list(FEEDER.lines)
    for index, share in draw(st.dictionaries(st.integers(0, 31), st.floats(0.9, 1.4), max_size=8)).items():
        lines[index] = replace(lines[index], max_a=share * abs(NOMINAL.current_a[index]))
    low, high = draw(st.floats(0.90, 0.93)), draw(st.floats(0.9965, 1.05))
    feeder = replace(FEEDER, lines=tuple(lines), min_voltage_pu=low, max_voltage_pu=high)
    return feeder, *map(np.array, zip(*book, strict=True))


def plain(count=4):
    """A lossless feeder with no limits."""
    return Network(np.ones(count), np.zeros((0, count)), np.zeros(0), np.zeros(0, dtype=bool), (), ())


@given(markets(), st.sampled_from(["loss-aware", "one-to-one"]))
def test_the_optimum_is_scipys_and_the_prices_support_it(market, mode):
    feeder, buses, buys, bid, quantity = market
    network, sign = linearise(feeder, NOMINAL, NOMINAL), np.where(buys, 1, -1)
    auction = Auction(network, buses, buys, mode)
    auction.clear(bid[::-1], quantity[::-1])  # What was cleared before must not matter.
    clearing = auction.clear(bid, quantity)
    x, price = clearing.position_kw, clearing.price_per_mwh

    factor = network.head_per_kw[buses - 1] if mode == "loss-aware" else np.ones(len(buses))
    rows = network.limit_per_kw[:, buses - 1] * sign
    scale = abs(rows).max(axis=1).clip(min=1e-12)
    bounds = [(0, most) for most in quantity]
    peer = linprog(-sign * bid, rows / scale[:, None], network.room / scale, [sign * factor], [0], bounds, "highs-ipm")
    assert (sign * bid) @ x == pytest.approx(-peer.fun, rel=1e-6, abs=0.01)
    assert (sign * factor) @ x == pytest.approx(0, abs=1e-5)
    assert ((rows @ x - network.room) / scale).max() < 1e-5
    # Whoever holds a position gains by it, and whoever is left with spare quantity would not gain by more.
    gain = sign * (bid - price)
    assert (gain[x > 1e-5] > -1e-5).all()
    assert (gain[x < quantity - 1e-5] < 1e-5).all()
    assert auction.nodal_prices(clearing).total[buses - 1] == pytest.approx(price, abs=1e-6)
    assert (sign * price) @ x > -0.01  # The operator is left with the congestion rent, and never a loss.


@settings(max_examples=settings().max_examples // 2)
@given(markets())
def test_an_ac_power_flow_of_the_schedule_keeps_the_limits(market):
    """Within 0.0005 p.u. and 1% of a rating once the power flow has seen the trades, as docs/market.md says."""
    feeder, buses, buys, bid, quantity = market
    flow = NOMINAL
    for _ in range(3):
        x = Auction(linearise(feeder, flow, NOMINAL), buses, buys).clear(bid, quantity).position_kw
        flow = POWER_FLOW.solve(np.bincount(buses - 1, np.where(buys, x, -x), 33) + feeder.load_kw, KVAR)
    max_a = np.maximum([line.max_a for line in feeder.lines], abs(NOMINAL.current_a))
    assert (abs(flow.current_a) / max_a).max() < 1.01
    assert (flow.voltage_pu > np.minimum(feeder.min_voltage_pu, NOMINAL.voltage_pu) - 0.0005).all()
    assert (flow.voltage_pu < np.maximum(feeder.max_voltage_pu, NOMINAL.voltage_pu) + 0.0005).all()
    assert flow.head_kw == pytest.approx(NOMINAL.head_kw, abs=0.005 * x.sum() + 0.01)


@given(st.integers(7, 16), st.floats(0.2, 3), st.floats(10, 200), st.floats(300, 900))
def test_congestion_separates_prices(line, spare_a, cheap, dear):
    """The cheap seller is upstream of a rated line, and the dear one is beside the buyer at bus 18."""
    lines = list(FEEDER.lines)
    lines[line] = replace(lines[line], max_a=abs(NOMINAL.current_a[line]) + spare_a)
    network = linearise(replace(FEEDER, lines=tuple(lines), min_voltage_pu=0.8), NOMINAL, NOMINAL)
    auction = Auction(network, [18, 2, 18], [True, False, False])
    clearing = auction.clear(np.array([1000, cheap, dear]), np.array([150.0, 500, 500]))
    parts = auction.nodal_prices(clearing)
    assert clearing.price_per_mwh == pytest.approx([dear, cheap, dear])
    assert parts.congestion[17] > 50
    assert parts.congestion[1] == pytest.approx(0, abs=0.01 * dear)
    assert not parts.voltage.any()


def test_a_voltage_limit_shows_in_its_own_part_of_the_price():
    auction = Auction(linearise(replace(FEEDER, min_voltage_pu=0.91), NOMINAL, NOMINAL), [18, 2], [True, False])
    clearing = auction.clear(np.array([1000.0, 100]), np.array([150.0, 500]))
    parts = auction.nodal_prices(clearing)
    assert 0 < clearing.position_kw[0] < 150
    assert parts.voltage[17] == pytest.approx(1000 - parts.energy[17] - parts.loss[17])
    assert not parts.congestion.any()

    idle = auction.nodal_prices(auction.clear(np.array([1000.0, 100]), np.array([0.0, 500])))
    assert not idle.voltage.any()
    assert idle.total[1] == pytest.approx(100)


@pytest.mark.parametrize(
    ("buys", "bid", "quantity", "expected"),
    [
        ([True, False, False, False], [900, 200, 200, 200], [200, 100, 300, 400], [200, 25, 75, 100]),
        ([True, True, True, False], [900, 900, 950, 200], [100, 300, 20, 120], [25, 75, 20, 120]),
    ],
)
def test_ties_share_pro_rata_whatever_was_cleared_before(buys, bid, quantity, expected):
    auction, rng = Auction(plain(), [1, 2, 3, 4], buys), np.random.default_rng(0)
    for _ in range(10):
        auction.clear(rng.uniform(1, 1000, 4), rng.uniform(0, 500, 4))
        assert auction.clear(np.array(bid, float), np.array(quantity, float)).position_kw == pytest.approx(
            expected, abs=1e-4
        )


def test_a_tie_is_shared_only_as_far_as_a_limit_allows():
    limited = replace(
        plain(), limit_per_kw=np.array([[0, -1.0, 0, 0]]), room=np.array([10.0]), is_voltage=np.array([False])
    )
    auction = Auction(limited, [1, 2, 3, 4], [True, False, False, False])
    clearing = auction.clear(np.array([900.0, 200, 200, 200]), np.array([130.0, 100, 100, 200]))
    assert clearing.position_kw == pytest.approx([130, 10, 40, 80], abs=1e-4)


def test_a_market_that_is_off_trades_nothing():
    clearing = Auction(plain(2), [1, 2], [True, False], "off").clear(np.array([900.0, 1]), np.array([50.0, 50]))
    assert not clearing.position_kw.any()


@given(markets(), st.lists(st.tuples(st.integers(0, 2**32), st.integers(1, 12)), min_size=1, max_size=5))
def test_the_ramp_is_limited_balanced_and_priced_within_the_bids(market, changes):
    feeder, buses, buys, bid, quantity = market
    network = linearise(feeder, NOMINAL, NOMINAL)
    auction, lots = Auction(network, buses, buys), np.where(buys, 0, 0.15)
    positions = Positions(buys, lots, 10)
    for seed, cycles in changes:
        positions.aim(auction.clear(bid, quantity * np.random.default_rng(seed).choice([0, 0.4, 1], len(bid))), bid)
        for _ in range(cycles):
            before = positions.held_kw
            positions.step()
            held, price = positions.held_kw, positions.price_per_mwh
            assert abs(held - before).max() <= 10 + 1e-9
            assert abs((np.where(buys, 1, -1) * network.head_per_kw[buses - 1]) @ held) <= 0.6 * lots.sum()
            assert held[~buys] / 0.15 == pytest.approx(np.round(held[~buys] / 0.15))
            assert (np.where(buys, price <= bid, price >= bid) | (held < 1e-5)).all()


def test_a_seller_cannot_raise_the_price_of_its_own_wind_down():
    auction, positions = Auction(plain(2), [1, 2], [True, False]), Positions([True, False], [0, 0.1], 10)
    for bid, cycles in ((np.array([1000.0, 233]), 10), (np.array([1000.0, 50_000]), 4)):
        positions.aim(auction.clear(bid, np.array([100.0, 500])), bid)
        for _ in range(cycles):
            positions.step()
    assert positions.held_kw == pytest.approx([60, 60])
    assert positions.price_per_mwh == pytest.approx([233, 233])


def test_a_crowd_that_changes_in_part_keeps_scipys_optimum():
    """Past 64 bidders, only the changed columns and the limits within reach are looked at."""
    dice, count = np.random.default_rng(0), 120
    lines = [replace(line, max_a=1.03 * abs(now)) for line, now in zip(FEEDER.lines, NOMINAL.current_a, strict=True)]
    network = linearise(replace(FEEDER, lines=tuple(lines)), NOMINAL, NOMINAL)
    buses, sign = dice.integers(2, 34, count), np.resize([1, -1], count)
    auction, bid, quantity = Auction(network, buses, sign > 0), np.zeros(count), np.zeros(count)
    for changed in [np.arange(count), *dice.integers(0, count, (15, 12))]:
        bid[changed], quantity[changed] = dice.uniform(100, 500, len(changed)), dice.uniform(0, 50, len(changed))
        clearing, balance = auction.clear(bid, quantity), network.head_per_kw[None, buses - 1] * sign
        limits, bounds = network.limit_per_kw[:, buses - 1] * sign, [(0, most) for most in quantity]
        best = linprog(-sign * bid, limits, network.room, balance, [0], bounds)
        assert (sign * bid) @ clearing.position_kw == pytest.approx(-best.fun, rel=1e-6)
        assert clearing.limit_prices.any()
