"""The colocation site, on three days of made-up history in which each tenant's draw depends on the day alone."""

from datetime import UTC, datetime

import numpy as np
import pytest

from gridtick.daemon.books.books import Books
from gridtick.daemon.control.tally import Slice
from gridtick.experiments.offline import replay
from gridtick.experiments.scenario import Scenario
from gridtick.protocols import Packet
from gridtick.protocols.terms import Quote
from gridtick.simulators.physics import Physics
from rig import T0, invoke, site_with, trace_of

DRAW_KW = [(1000, 1000, 500, -200), (2000, 500, 500, 1000), (1500, 1500, 1500, 1500)]  # Totals: 2,300, 4,000, 6,000.


def history(end_s, days=3):
    slices = []
    for hour in range(24 * days):
        start = round(end_s - (hour + 1) * 3600) * 100
        draws = {f"tenant{n + 1}": kw for n, kw in enumerate(DRAW_KW[hour // 24])} | {"colo": 0}
        slices += [Slice(name, start, start + 360_000, 0, 0, 3000 * (name == "colo"), kw) for name, kw in draws.items()]
    return slices


def plans(outputs):
    return [output.body for output in outputs if isinstance(output, Packet) and output.body.kind == "plan"]


def test_the_plan_is_made_once_at_gate_closure(ledger):
    site = site_with("colocation", planning={"gate_closure": "23:30"})
    books = Books(site, ledger)
    assert plans(books.post(history(T0), T0 + 1799)) == []
    assert books.due_after(T0 + 1000) == T0 + 1800
    (plan,) = plans(books.post([Quote("day_ahead_per_mwh", T0 + 7200, T0 + 10_800, 80)], T0 + 1800))
    assert plans(Books(site, ledger).post([], T0 + 1900)) == []

    assert (plan.day, plan.adopted, len(plan.bids["colo"])) == ("2023-11-15", ["colo"], 24)
    # The quantile is 8.3 / 33.3, so the bid is the lowest day's total. The other two fall short, at 58.3.
    hour, dearer = plan.bids["colo"][:2]
    assert (hour.bid_kw, hour.expected_cost) == pytest.approx((2300, 2.3 * 50 + (1.7 + 3.7) * 58.3 / 3))
    assert hour.shares["tenant4"] == pytest.approx((-0.2 * (150 - 2 * 58.3) + 2.5 * 58.3) / 3)
    assert dearer.expected_cost - hour.expected_cost == pytest.approx(30 * 4.1)


def test_it_says_when_the_history_is_too_short(ledger):
    outputs = Books(site_with("colocation"), ledger).post(history(T0, days=2), T0 + 100)
    (plan,) = plans(outputs)
    assert (plan.bids, plan.adopted) == ({}, [])
    assert "too short: 2 of the 3 days" in plan.unplanned["colo"]
    assert not any(isinstance(output, Quote) for output in outputs)


def test_a_day_with_a_clock_change_has_25_hours(ledger):
    now_s = datetime(2024, 10, 26, 8, tzinfo=UTC).timestamp()
    books = Books(site_with("colocation", planning={"zone": "Europe/Copenhagen"}), ledger)
    (plan,) = plans(books.post(history(now_s), now_s + 100))
    assert (len(plan.bids["colo"]), plan.bids["colo"][0].start) == (25, "2024-10-26T22:00:00Z")


def test_in_replay_the_bid_becomes_the_contract_and_tenants_pay_the_bill(ledger):
    site, posted = site_with("colocation", planning={"gate_closure": "23:30"}), []
    Books(site, ledger).post(history(T0), T0)
    replay(Scenario(site, trace_of([2, 9, 15, 6, 30, 4, 8], 600), T0, T0 + 7200), ledger, on_posted=posted.append)
    (plan,) = [message for message in posted if message.kind == "plan"]
    before, after = (
        {s.account: s for s in posted if s.kind == "statement" and s.period_start == start}
        for start in ("2023-11-14T23:00:00Z", "2023-11-15T00:00:00Z")
    )
    assert (before["colo"].contract_kwh, after["colo"].contract_kwh) == (3000, 2300)
    assert "no joint bid" in before["tenant1"].notes[0]

    colo, planned = after["colo"], plan.bids["colo"][0]
    assert colo.metered_kwh == pytest.approx(sum(after[tenant].metered_kwh for tenant in planned.shares))
    assert (colo.total_micro, colo.total, before["colo"].total, colo.estimated, colo.notes) == (0, 0, 0, False, [])
    excess_mwh = colo.metered_kwh / 1000 - 2.3
    bill = 2.3 * 50 + excess_mwh * (58.3 if excess_mwh > 0 else 25)
    for tenant, share in planned.shares.items():
        assert after[tenant].total_micro / 1e6 == pytest.approx(bill * share / planned.expected_cost, abs=1e-4)
    assert sum(statement.total_micro for statement in after.values()) == 0

    assert invoke("ledger", "verify", "--ledger", ledger.location).exit_code == 0
    explained = invoke("ledger", "explain", "tenant2", "--ledger", ledger.location).stdout
    assert f"= {after['tenant2'].total_micro / 1e6:.6f}\nTotal" in explained


def test_the_examples_feeder_carries_its_tenants_at_full_load_and_at_full_wind():
    site = site_with("colocation")
    loads = [list(site.grid.load_kw), list(site.grid.load_kw)]
    loads[0][1] += sum(tenant.net_kw(tenant.model.capacity_per_s, 0) for tenant in site.tenants)
    loads[1][1] += sum(tenant.net_kw(0, 20) for tenant in site.tenants)
    _, voltage_pu = Physics(site.grid).solve(np.array(loads))
    assert loads[0][1] > 12_000
    assert 0.9 < voltage_pu.min() < voltage_pu.max() < 1.1
