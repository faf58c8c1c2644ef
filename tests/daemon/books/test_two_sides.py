"""The operator, batteries and curtailment in the books, at prices of 19 day-ahead, 29 shortfall and 9 surplus."""

from dataclasses import replace

import pytest
from billing import Run, minutes, small_site

from gridtick.daemon.books.metering import Layout, Setup
from gridtick.daemon.books.planner import gate_closure, plan_day
from gridtick.daemon.books.records import Reading
from gridtick.experiments.ledger import explain_account
from gridtick.protocols.terms import Terms
from gridtick.reports.statements import period_blocks
from rig import T0, query

BATTERY = {"id": "bat", "bus": 2, "power_kw": 300, "capacity_kwh": 600}


def site(**battery):
    return small_site(batteries=[BATTERY | battery], operator={"head": "follow", "target_kw": 3000})


def steady(source, kw, first_s=0, end_s=3600):
    return [Reading(source, T0 + t, kw) for t in range(first_s, end_s, 60)]


def regulation():
    """The battery sells 120 kW at 100 for half an hour, and is then paid 50 to charge at 60 kW. Rent is 0.60."""
    return [
        *minutes("a", 0, 3600, contract_kw=100, moved_kw=0),
        *minutes("bat", 0, 1800, -120, traded_kw=-120, moved_kw=-120, trade_cost=-0.2),
        *minutes("bat", 1800, 3600, 60, traded_kw=60, raised_kw=60, moved_kw=60, trade_cost=-0.05, raised_cost=-0.05),
        *minutes("operator", 0, 1800, 0, traded_kw=120, moved_kw=120, trade_cost=0.22),
        *minutes("operator", 1800, 3600, 0, traded_kw=-60, moved_kw=-60, trade_cost=0.05),
    ]


def battery_does(ledger, discharge_kw, charge_kw, **battery):
    own = steady("battery/bat", -discharge_kw, end_s=1800) + steady("battery/bat", charge_kw, 1800)
    own += steady("meter/2", 100 - discharge_kw, end_s=1800) + steady("meter/2", 100 + charge_kw, 1800)
    run = Run(site(**battery), ledger).post(regulation() + own, 3700)
    assert run.differences() == []
    assert query(ledger, "select sum(amount_micro) from entries") == [(0,)]
    return run


def test_a_battery_behind_a_buyers_meter_is_paid_both_ways_by_the_operator(ledger):
    run = battery_does(ledger, 120, 60)
    assert (run.bill("a").metered_kwh, run.bill("a").total, run.bill("a").estimated) == (pytest.approx(100), 0, False)
    battery = run.bill("bat")
    assert (battery.metered_kwh, battery.deviation_kwh, battery.total) == (-30, 0, -6 - 1.5)
    assert run.bill("operator").lines == {"trades": 8.1, "energy": -0.03 * 9, "congestion_rent": -0.6}
    assert run.bill("supplier").total == 0.03 * 9

    assert "30.000 kWh charged or curtailed x mean -50.0000 a MWh = -7.5" in explain_account(ledger.location, "bat")
    assert "30.000 kWh of contract moved to it, a surplus, x 9 a MWh" in explain_account(ledger.location, "operator")
    with ledger.pages("t", write=False) as pages:
        blocks = period_blocks([one.model_dump(exclude_unset=True) for one in run.statements], pages.sums())
    why = dict(list(blocks)[-1]["rows"])
    assert why["bat"] == "Discharged 60.0 kWh and charged 30.0 kWh, and received 7.50 in all."
    assert why["operator"].startswith("Bought a net 30.0 kWh at the head, and paid 8.10 for its trades.")


def test_a_battery_that_does_nothing_earns_nothing_and_costs_the_operator_nothing(ledger):
    run = battery_does(ledger, 0, 0)
    assert [run.bill(name).total_micro for name in ("bat", "operator", "supplier")] == [0, 0, 0]
    assert run.bill("bat").undelivered_kwh == 90


def test_each_direction_is_paid_for_its_own_delivery(ledger):
    run = battery_does(ledger, 120, 30)
    assert (run.bill("bat").total, run.bill("bat").deviation_kwh) == (-6 - 0.75, 0)
    assert run.bill("operator").moved_kwh == 60 - 15


@pytest.mark.parametrize(("response_s", "undelivered_kwh"), [(0, 4), (60, 0)])
def test_a_lag_is_allowed_for(ledger, response_s, undelivered_kwh):
    # 4 kWh short is more than 5% of 60 kWh, but not more than that and a minute at 120 kW.
    run = battery_does(ledger, 112, 60, response_s=response_s)
    assert run.bill("bat").undelivered_kwh == pytest.approx(undelivered_kwh)


@pytest.mark.parametrize(("meter_kw", "paid_kwh"), [(-100, 200), (-115, 200), (-200, 100), (-300, 0), (None, 200)])
def test_curtailment_is_paid_as_far_as_the_meter_shows_it(ledger, meter_kw, paid_kwh):
    exporter = small_site(buyer={"export": True, "solar_kw": 400}, operator={"max_export_kw": 100})
    trade = {"traded_kw": 200, "raised_kw": 200, "moved_kw": 200, "trade_cost": -1.0, "raised_cost": -1.0}
    own = minutes("a", 0, 3600, -100, baseline_kw=-300, **trade)
    own += minutes("operator", 0, 3600, 0, traded_kw=-200, moved_kw=-200, trade_cost=1.0)
    run = Run(exporter, ledger).post(own + (steady("meter/2", meter_kw) if meter_kw else []), 3700)
    assert run.bill().lines["trades"] == pytest.approx(-0.3 * paid_kwh)
    assert run.bill("operator").total == pytest.approx((0.3 + 0.029) * paid_kwh)


def test_the_planner_leaves_a_battery_out():
    plan, _ = plan_day(site(), gate_closure(site(), T0)[1], [], Terms(), T0)
    assert list(plan.unplanned) == ["a"]


def test_a_stored_layout_keeps_a_bus_that_is_text_apart_from_one_that_is_a_number(ledger):
    setup = Setup.of(site())
    units = tuple(replace(setup.layout.units[0], id=f"b{n}", bus=bus) for n, bus in enumerate([671, "671", "611.3"]))
    setup = replace(setup, layout=Layout(units, {"671": 1.0, "611.3": 2.0}, 180.0, {"meter/611.3": 5.0}))
    with ledger.pages("t") as pages:
        pages.add_slices(minutes("b0", 0, 60), pages.add_setup(setup))
        assert pages.slices_by_setup(T0, T0 + 60)[0][0] == setup
