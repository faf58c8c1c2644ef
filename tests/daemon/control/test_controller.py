import pickle
import tomllib
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from gridtick.daemon.control.tally import Slice
from gridtick.market import Auction, SolverFailure
from gridtick.protocols.messages import Bid, MeterReading, PoolReport, WindSample
from rig import T0, Bench, site_with


@pytest.fixture
def bench(site):
    return Bench(site)


@pytest.fixture
def trading(bench):
    bench.calm()
    bench.run(70)
    return bench


@pytest.mark.parametrize("path", sorted(Path(__file__).parent.glob("cases/*.toml")), ids=lambda path: path.stem)
def test_the_built_in_site_settles_on_the_reference_case(path, bench):
    case = tomllib.loads(path.read_text())
    bench.wind(**case["speed_m_s"])
    bench.run(130)
    found = {
        "covered_kw": {buyer: bench.last(buyer).covered_kw for buyer in case["covered_kw"]},
        "price_per_mwh": {member: bench.last(member).price_per_mwh for member in case["price_per_mwh"]},
        "reduction_kw": bench.last("dc31").reduction_kw,
        "head_kw": bench.grid.head_kw,
    }
    for key, value in found.items():
        assert value == pytest.approx(case[key], rel=case["tolerance"]), key
    assert bench.grid.reference_head_kw == pytest.approx(6746.44, abs=0.01)


def test_nothing_is_traded_until_something_is_known(bench):
    bench.run(70)
    assert {order.reduction_kw for order in bench.sent("dc31")} == {0}
    assert bench.grid.estimated_meters == list(range(1, 34))


def test_calm_is_covered_in_twenty_cycles_and_held_across_minutes(trading):
    orders = trading.sent("dc31")
    covered = next(order for order in orders if order.reduction_kw > 195)
    assert covered.cycle == T0 * 100 + 2 + 20
    assert all(abs(b.reduction_kw - a.reduction_kw) <= 10 + 1e-9 for a, b in pairwise(orders))
    assert all(195 < order.reduction_kw < 200 for order in orders if order.cycle >= covered.cycle)
    assert all(order.busy_servers == 10_000 - round(order.reduction_kw * 10) for order in orders)
    assert max(b.cycle - a.cycle for a, b in pairwise(orders)) <= 100


def test_open_sums_keep_the_slices_of_their_moment_while_trading_goes_on(trading):
    controller = trading.controller
    cycle = controller.cycle
    sums, slices = controller.open_sums(cycle), controller.checkpoint(cycle)
    pool = next(part for part in slices if part.member == "dc31")
    hours = (pool.end_cycle - pool.start_cycle) / 360_000
    assert -pool.traded_kwh / hours == pytest.approx(trading.last("dc31").reduction_kw, rel=0.02)

    trading.run(70)
    assert pickle.loads(pickle.dumps(sums)).slices() == slices


def test_a_pause_does_not_become_a_jump(bench):
    bench.calm()
    outputs = bench.controller.step(bench.controller.due + 5000)
    assert [output.body.reduction_kw for output in outputs if getattr(output, "address", "") == "dc31"] == [10]


def test_skipping_quiet_cycles_changes_no_payment(site):
    def trades(every_cycle):
        bench = Bench(site)
        bench.calm()
        for _ in range(6500 if every_cycle else 1):
            bench.controller.due = min(bench.controller.due, round(bench.now_s * 100) + 1)
            bench.run(0.01 if every_cycle else 65)
        held = {order.cycle: order.reduction_kw for order in bench.sent("dc31")}
        return [r for r in bench.close() if isinstance(r, Slice) and r.member == "dc31"], held

    (skipped, held), (stepped, _) = trades(False), trades(True)
    assert [part.trade_cost for part in skipped] == pytest.approx([part.trade_cost for part in stepped], rel=1e-9)
    kw = kw_cycles = 0
    for cycle in range(skipped[0].start_cycle, skipped[-1].end_cycle):
        kw_cycles += (kw := held.get(cycle, kw))
    assert sum(part.trade_cost for part in skipped) == pytest.approx(-kw_cycles / 360_000 * 0.233)


def test_a_bid_replaces_the_strategy_for_sixty_seconds(trading):
    trading.send("dc31", Bid(price_per_mwh=300, quantity_kw=50))
    trading.run(59.9)
    assert trading.last("dc31").reduction_kw == 50
    assert trading.last("dc31").price_per_mwh > 1000  # Buyers are left wanting, so their bid sets the price.
    assert max(trading.last(buyer).price_per_mwh for buyer in ("wind2", "wind4")) > 999
    trading.run(1)
    assert trading.last("dc31").reduction_kw > 195
    assert trading.last("dc31").price_per_mwh == 233


def test_a_zero_bid_withdraws_and_a_pool_cannot_offer_more_than_it_has(trading):
    trading.send("wind2", Bid(price_per_mwh=0))
    trading.run(1)
    assert (trading.last("wind2").covered_kw, trading.last("wind4").covered_kw) == (0, 120)
    trading.send("dc31", Bid(price_per_mwh=1, quantity_kw=9000))
    trading.send("wind2", Bid(price_per_mwh=-500, quantity_kw=9000))
    trading.run(2)
    assert (trading.last("dc31").reduction_kw, trading.last("dc31").busy_servers) == (1000, 0)


def test_a_halt_winds_down_at_the_last_price(trading):
    trading.controller.restrain(trading.now_s, halted=True)
    trading.run(1)
    assert trading.controller.at_rest
    assert {order.price_per_mwh for order in trading.sent("dc31") if order.reduction_kw} == {233}


def test_a_solver_failure_winds_down_and_is_named(trading, monkeypatch):
    def fail(*_):
        raise SolverFailure("no optimum")

    monkeypatch.setattr(Auction, "award", fail)
    trading.wind(wind2=1)
    trading.run(1)
    assert (trading.controller.at_rest, trading.controller.solver_fault) == (True, "no optimum")
    monkeypatch.undo()
    trading.run(60)
    assert (trading.controller.at_rest, trading.controller.solver_fault) == (False, None)


def test_a_pool_is_unverified_until_it_reports_or_left_out_if_the_site_says_so(trading):
    assert trading.last("dc31").verified is False
    strict = Bench(site_with(market={"require_reports": True}))
    strict.calm()
    strict.run(1)
    assert strict.last("dc31").reduction_kw == 0
    strict.send("dc31", PoolReport(busy_servers=10_000, p_kw=2400))
    strict.run(1)
    assert (strict.last("dc31").reduction_kw > 195, strict.last("dc31").verified) == (True, True)


def test_the_cheaper_pool_sells_first_and_equal_pools_share():
    pool = {"bus": 30, "servers": 1000}
    pools = [
        pool | {"id": "a"},
        pool | {"id": "b", "servers": 3000},
        pool | {"id": "cheap", "servers": 400, "revenue_per_request": 2e-5},
    ]
    bench = Bench(site_with(pools=pools))
    bench.calm()
    bench.run(70)
    assert bench.last("cheap").reduction_kw == 40
    assert bench.last("b").reduction_kw == pytest.approx(3 * bench.last("a").reduction_kw, abs=0.21)
    assert bench.grid.head_kw == pytest.approx(bench.grid.reference_head_kw, abs=0.5)


def test_a_rating_in_the_site_file_limits_trade_and_is_reported():
    bench = Bench(
        site_with(
            feeder={"ratings": [{"from_bus": 4, "to_bus": 3, "max_a": 1.0}]},
            pools=[{"id": "dc", "bus": 19, "servers": 5000}],
        )
    )
    bench.calm()
    bench.run(70)
    assert [bench.last(buyer).covered_kw for buyer in ("wind4", "wind6")] == pytest.approx([0, 0], abs=0.001)
    assert "line 3-4 rating" in bench.grid.widened_limits
    assert bench.grid.binding_limits == ["line 3-4 rating"]
    assert bench.grid.lines[2].loading_percent == pytest.approx(100 * bench.grid.lines[2].current_a, abs=0.1)


def shortage(bench, buyer="wind2"):
    bench.run(1)
    return bench.last(buyer).covered_kw


def test_shortage_follows_the_wind_and_the_meter_corrects_the_load(bench):
    bench.send("wind2", WindSample(p_kw=40))
    assert shortage(bench) == 60
    bench.send(2, MeterReading(p_kw=110))
    assert shortage(bench) == 110
    bench.send("wind2", WindSample(p_kw=10))
    assert shortage(bench) == 140


@pytest.mark.parametrize("p_kw", [0, 0.3, -2])
def test_a_meter_at_zero_says_nothing_while_the_wind_exceeds_the_load(bench, p_kw):
    bench.wind(wind2=12)
    bench.send(2, MeterReading(p_kw=p_kw))
    assert shortage(bench) == 0
    bench.wind(wind2=0)
    assert shortage(bench) == 100


def test_a_meter_at_zero_in_light_wind_shows_that_the_load_fell(bench):
    bench.send("wind2", WindSample(p_kw=30))
    bench.send(2, MeterReading(p_kw=0))
    assert shortage(bench) == 0


def test_a_meter_and_the_wind_of_its_time_may_come_in_either_order(bench):
    bench.send("wind2", WindSample(ts=T0 - 60, p_kw=90))
    bench.send(2, MeterReading(ts=T0, p_kw=80))
    bench.send("wind2", WindSample(ts=T0, p_kw=20))
    bench.send("wind2", WindSample(ts=T0 - 30, p_kw=500))
    bench.send(2, MeterReading(ts=T0 - 30, p_kw=5))
    assert shortage(bench) == 80


def test_a_meter_that_contradicts_a_strong_wind_does_not_inflate_the_load(bench):
    bench.wind(wind2=12)
    bench.send(2, MeterReading(p_kw=100))
    bench.run(1)
    bench.wind(wind2=0)
    assert shortage(bench) == 100


def test_a_meter_alone_is_enough_to_trade_on(bench):
    bench.send(2, MeterReading(p_kw=35))
    assert shortage(bench) == 35


def test_buyers_and_a_pool_can_share_a_bus_and_a_contract_lowers_the_shortage():
    buyer = {"bus": 31, "turbine_radius_m": 20}
    bench = Bench(
        site_with(buyers=[buyer | {"id": "a", "load_kw": 100, "contract_kw": 15}, buyer | {"id": "b", "load_kw": 50}])
    )
    bench.send("a", WindSample(p_kw=20))
    bench.send("b", WindSample(p_kw=70))
    bench.send("dc31", PoolReport(busy_servers=10_000, p_kw=2400))
    # The feeder's own 150 kW, the pool, and both buyers at 1.5 times nominal: 150 - 20 and 75 - 70.
    bench.send(31, MeterReading(p_kw=150 + 2400 + 130 + 5))
    assert (shortage(bench, "a"), shortage(bench, "b")) == pytest.approx((115, 5))


def test_a_crowd_is_told_in_turn_with_changes_first_and_nobody_waiting_a_second():
    buyers = [{"id": f"b{n}", "bus": 2 + n % 9, "load_kw": 10.0, "turbine_radius_m": 5} for n in range(99)]
    bench = Bench(site_with(buyers=buyers, market={"max_dispatches_per_cycle": 4}))
    for number in range(300):
        bench.send("dc31", Bid(price_per_mwh=200 + number, quantity_kw=500))  # Everyone's price moves in every cycle.
        bench.wind(b9=0 if number >= 200 else 20)
        bench.run(0.01)
    cycles = np.array([body.cycle for _, body in bench.packets if body.kind == "dispatch"])
    assert np.bincount(cycles - cycles[0]).max() == 4
    assert max(np.diff([order.cycle for order in bench.sent(buyer["id"])]).max() for buyer in buyers) < 100
    assert next(order.cycle for order in bench.sent("b9") if order.covered_kw) == cycles[-1] - 99


def test_in_a_crowd_the_answer_to_a_bid_does_not_wait_its_turn():
    buyers = [{"id": f"b{n}", "bus": 2 + n % 9, "load_kw": 10.0, "turbine_radius_m": 5} for n in range(60)]
    bench = Bench(site_with(buyers=buyers, market={"max_dispatches_per_cycle": 2}))
    for number in range(200):
        bench.send("dc31", Bid(price_per_mwh=200 + number, quantity_kw=500))  # A turn comes every 30 cycles.
        if number >= 100 and number % 10 == 0:
            bench.send(f"b{number % 7}", Bid(price_per_mwh=-900, quantity_kw=number / 1000))
            bench.run(0.01)
            assert bench.sent(f"b{number % 7}")[-1].covered_kw == number / 1000
        bench.run(0.01)


def test_in_a_crowd_nobody_pays_for_a_position_before_it_is_told():
    buyers = [{"id": f"b{n}", "bus": 2 + n % 9, "load_kw": 10.0, "turbine_radius_m": 5} for n in range(40)]
    bench = Bench(site_with(buyers=buyers, market={"max_dispatches_per_cycle": 2}))
    bench.calm()
    bench.run(2)
    for part in (record for record in bench.close() if isinstance(record, Slice)):
        told = {order.cycle: order.covered_kw or -(order.reduction_kw or 0) for order in bench.sent(part.member)}
        kw = kw_cycles = 0
        for cycle in range(part.start_cycle, part.end_cycle):
            kw = told.get(cycle, kw)
            kw_cycles += kw
        assert part.traded_kwh == pytest.approx(kw_cycles / 360_000, abs=1e-8)
        assert part.traded_kwh
