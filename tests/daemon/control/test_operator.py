"""The operator on a bench, where each test says what the head meter and the devices report."""

import pytest

from gridtick.daemon.control.tally import Slice
from gridtick.protocols.messages import BatteryReport, Bid, HeadReading, MeterReading, SolarSample, Target
from rig import T0, Bench, site_with

BATTERY = {"id": "bat", "bus": 2, "power_kw": 300, "capacity_kwh": 600}
NO_WIND_KW = 7052.6  # At the head of the built-in site, with no market.


def bench_with(operator, **tables):
    bench = Bench(site_with(operator=operator, **tables))
    bench.calm()
    return bench


def totals(bench):
    slices = [part for part in bench.close() if isinstance(part, Slice)]
    fields = ("traded_kwh", "trade_cost", "moved_kwh", "raised_kwh")
    members = {part.member for part in slices}
    return {name: {f: sum(getattr(p, f) for p in slices if p.member == name) for f in fields} for name in members}


def test_with_no_head_meter_the_target_is_met_by_the_model():
    bench = bench_with({"head": "follow", "target_kw": 6500})
    bench.run(190)
    assert bench.grid.head_kw == pytest.approx(6500, abs=1)
    assert (bench.last("operator").target_kw, bench.controller.findings["unmet"]) == (6500, None)


@pytest.mark.parametrize(("target_kw", "side"), [(6500, 1), (6950, -1)])
def test_the_operator_holds_and_pays_what_the_buyers_leave(target_kw, side):
    bench = bench_with({"head": "follow", "target_kw": target_kw})
    bench.run(120)
    assert [bench.last(buyer).covered_kw for buyer in ("wind2", "wind4", "wind6")] == [100, 120, 60]
    assert bench.last("operator").position_kw * side > 100
    sums = totals(bench)
    for field in ("trade_cost", "moved_kwh"):
        assert sum(own[field] for own in sums.values()) == pytest.approx(0, abs=1e-9)
        assert sums["operator"][field] * side > 0
    # A buyer gets its own: the 100 kW at bus 2 is about 66 kW at the pool's bus, whatever the operator does.
    assert sums["wind2"]["moved_kwh"] / sums["wind2"]["traded_kwh"] == pytest.approx(0.66, abs=0.03)
    assert sums["dc31"]["trade_cost"] / sums["dc31"]["traded_kwh"] == pytest.approx(0.233)


def test_a_target_on_the_topic_outranks_the_site_files_until_it_ends():
    bench, seen = bench_with({"head": "follow", "target_kw": 6500}), []
    bench.send("", Target(p_kw=6400))
    bench.send("", Target(p_kw=6300, start=T0 + 100, end=T0 + 110))
    for seconds in (59, 2, 40, 10):
        bench.run(seconds)
        seen.append(bench.last("operator").target_kw)
    assert seen == [6400, 6500, 6300, 6500]


def test_a_target_file_with_no_times_starts_with_the_run_and_is_scaled(tmp_path):
    (tmp_path / "t.csv").write_text("signal\n0\n1\n-0.5\n")
    target = {"file": str(tmp_path / "t.csv"), "step_s": 10}
    bench, seen = bench_with({"head": "follow", "target": target, "scale": 100, "offset_kw": 6500}), []
    for seconds in (9.9, 0.1, 10, 10):
        bench.run(seconds)
        seen.append(bench.last("operator").target_kw)
    assert seen == [6500, 6600, 6450, None]
    assert "there is no target" in bench.controller.findings["unmet"]


@pytest.mark.parametrize(
    ("operator", "tables", "why"),
    [
        ({"target_kw": 4000}, {}, "above what is wanted: the sellers have nothing more to give"),
        ({"target_kw": 8000}, {}, "below what is wanted: nothing more can raise it"),
        ({"target_kw": 6500, "bid_per_mwh": 100}, {}, "offered only above the operator's bid"),
        ({"target_kw": 6500}, {"market": {"mode": "off"}}, "the market is off"),
        ({"target_kw": 7200}, {"batteries": [BATTERY | {"bus": 33}]}, "a limit binds (min voltage at bus"),
    ],
)
def test_a_target_that_cannot_be_met_says_why(operator, tables, why):
    bench = bench_with({"head": "follow"} | operator, **tables)
    bench.run(5)
    assert why in bench.controller.findings["unmet"]


def test_nothing_winds_up_while_the_pool_is_at_its_limit():
    bench = bench_with({"head": "follow", "target_kw": 4000})
    bench.run(100)
    assert bench.last("dc31").busy_servers == 0
    bench.send("", Target(p_kw=8000))
    bench.run(1.02)  # 1,000 kW at 10 kW a cycle.
    assert bench.last("dc31").busy_servers == 10_000


def test_a_cap_that_is_not_reached_leaves_the_market_as_it_is(site):
    capped, plain = bench_with({"head": "cap", "target_kw": 9000}), Bench(site)
    plain.calm()
    for bench in (capped, plain):
        bench.run(70)
    assert capped.last("dc31").reduction_kw == pytest.approx(plain.last("dc31").reduction_kw, abs=0.2)
    assert capped.last("operator").position_kw == pytest.approx(0, abs=0.2)


def test_a_head_reading_corrects_the_power_flow_even_with_no_operator(site):
    bench = Bench(site)
    bench.run(4)
    bench.send("", HeadReading(p_kw=NO_WIND_KW - 500))
    bench.run(2)
    assert bench.grid.head_kw == pytest.approx(NO_WIND_KW - 500, abs=25)


def test_a_voltage_that_is_far_from_the_power_flows_buys_nothing():
    bench = Bench(site_with(operator={"hold_voltage": True}, feeder={"min_voltage_pu": 0.7}))
    bench.send(33, MeterReading(p_kw=60, voltage_pu=0.0))
    bench.run(5)
    assert bench.last("dc31").reduction_kw == 0
    assert "far from the power flow" in bench.controller.findings["suspect"]["meter/33"]


def test_a_halt_winds_a_led_pool_and_a_battery_down():
    pool = {"id": "dc", "bus": 31, "servers": 10_000, "response_s": 2}
    bench = bench_with({"head": "follow", "target_kw": 6500}, pools=[pool], batteries=[BATTERY])
    bench.run(3)
    assert bench.last("bat").p_kw < 0 < bench.last("dc").position_kw
    bench.controller.restrain(bench.now_s, halted=True)
    bench.run(1.1)
    assert (bench.controller.at_rest, bench.last("bat").p_kw, bench.last("dc").busy_servers) == (True, 0, 10_000)


@pytest.mark.parametrize(("target_kw", "last_kwh"), [(3000, 0.1), (5000, 9.9)])
def test_a_battery_that_never_reports_is_not_driven_past_its_energy(target_kw, last_kwh):
    small = BATTERY | {"capacity_kwh": 10, "efficiency": 0.81}
    bench = bench_with({"head": "follow", "target_kw": target_kw}, pools=[], batteries=[small])
    bench.run(400)
    assert max(abs(order.p_kw) for order in bench.sent("bat")) == 300
    kwh = totals(bench)["bat"]["traded_kwh"]
    assert 5 + (0.9 * kwh if kwh > 0 else kwh / 0.9) == pytest.approx(last_kwh, abs=0.05)


def test_a_battery_asks_for_its_wear_and_losses_and_more_as_it_empties():
    bench = bench_with({"head": "follow", "target_kw": 3800}, pools=[], batteries=[BATTERY | {"efficiency": 0.81}])
    prices = []
    for stored_kwh in (300, 225):
        bench.send("bat", BatteryReport(p_kw=0, stored_kwh=stored_kwh))
        bench.run(3)
        prices.append(bench.last("bat").price_per_mwh)
    assert prices == pytest.approx([30 + 19 / 9, 30 + 19 / 9 + 500], abs=1)


def test_a_battery_bids_both_ways_and_never_trades_with_itself():
    bench = Bench(site_with(buyers=[], batteries=[BATTERY], market={"mode": "one-to-one"}))
    bench.send("bat", Bid(price_per_mwh=-300, quantity_kw=50))
    bench.run(1)
    assert (bench.last("bat").p_kw, bench.last("bat").price_per_mwh, bench.last("dc31").reduction_kw) == (50, 233, 50)
    crossed = [{"price_per_mwh": -200, "quantity_kw": 50}, {"price_per_mwh": 100, "quantity_kw": 50}]
    bench.send("bat", Bid.model_validate({"steps": crossed}))
    bench.run(1)
    assert bench.controller.at_rest


@pytest.mark.parametrize(("sun_kw", "charging_kw", "curtailed_kw"), [(4000, 0, 0), (4400, 200, 0), (4700, 300, 200)])
def test_reverse_flow_is_capped_by_the_battery_before_any_curtailment(sun_kw, charging_kw, curtailed_kw):
    farm = {"id": "farm", "bus": 2, "solar_kw": 5000, "export": True}
    bench = Bench(site_with(operator={"max_export_kw": 300}, buyers=[farm], pools=[], batteries=[BATTERY]))
    bench.send("farm", SolarSample(p_kw=sun_kw))
    bench.run(130)
    moves = bench.last("bat").p_kw, bench.last("farm").curtailed_kw
    assert moves == pytest.approx((charging_kw, curtailed_kw), abs=8)
    assert bench.grid.head_kw > -301
    if curtailed_kw:
        assert bench.last("farm").price_per_mwh == -500


def test_a_voltage_that_leaps_with_the_sun_is_still_believed():
    farm = {"id": "farm", "bus": 18, "solar_kw": 3000, "export": True}
    site = site_with(operator={"hold_voltage": True}, buyers=[farm], pools=[], feeder={"max_voltage_pu": 1.05})
    bench = Bench(site)
    bench.send("farm", SolarSample(p_kw=0))
    bench.run(10)
    bench.send("farm", SolarSample(p_kw=2000))
    bench.send(18, MeterReading(p_kw=-1910, voltage_pu=1.045))  # From 0.913 in the last power flow.
    bench.run(2)
    assert (bench.controller.findings["suspect"], bench.last("farm").curtailed_kw) == ({}, 0)


def test_the_moving_average_starts_anew_with_the_first_head_reading():
    bench = bench_with({"head": "smooth"})
    bench.run(20)
    bench.send("", HeadReading(p_kw=NO_WIND_KW - 400))
    bench.run(1)
    assert bench.last("operator").target_kw == pytest.approx(NO_WIND_KW - 400, abs=1)
