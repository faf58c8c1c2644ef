from itertools import combinations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridtick.settlement import MICRO, Member, Operator, Period, Prices, apportion, settle_period
from gridtick.settlement.delivery import delivered
from gridtick.settlement.money import CENT, to_cents

energy = st.sampled_from([0.0, 100.0]) | st.floats(0, 1e5)
price = st.floats(-500, 5000)


@st.composite
def periods(draw):
    rows = draw(st.lists(st.tuples(energy, energy, st.floats(-1e3, 1e3), st.floats(-1e3, 1e3)), min_size=1, max_size=6))
    surplus, shortfall = sorted([draw(price), draw(price)])
    return Period(tuple(Member(f"m{n}", *row) for n, row in enumerate(rows)), Prices(draw(price), shortfall, surplus))


def test_an_hour_of_calm_by_hand():
    """The pool gives up 200 kWh, which moves into the buyers' contracts 1:3. They are then 20 and 60 kWh short."""
    members = (Member("a", 0, 70, 70, 11.0), Member("b", 0, 210, 210, 36.0), Member("dc", 2400, 2200, -200, -46.6))
    settlement = settle_period(Period(members, Prices(19, 29, 9)))
    assert settlement.deviation_kwh == {"a": -20, "b": -60, "dc": 0}
    assert settlement.entries == {
        "trades": {"a": 11_000_000, "b": 36_000_000, "dc": -46_600_000, "operator": -400_000},
        "energy": {"a": 380_000, "b": 1_140_000, "dc": 0, "supplier": -1_520_000},
        "imbalance": {"a": 200_000, "b": 600_000, "dc": 0, "supplier": -800_000},
    }


@given(periods())
def test_every_line_sums_to_zero_in_micro_units_and_in_cents(period):
    for entries in settle_period(period).entries.values():
        cents = to_cents(entries)
        assert sum(entries.values()) == sum(cents.values()) == 0
        assert all(abs(cents[account] * CENT - amount) < CENT for account, amount in entries.items())


@given(periods())
def test_trades_leave_the_net_deviation_alone_and_round_in_the_members_favour(period):
    settlement = settle_period(period)
    untraded = sum(member.contract_kwh - member.metered_kwh for member in period.members)
    assert sum(settlement.deviation_kwh.values()) == pytest.approx(untraded, abs=1e-4)
    assert all(-1.001 < settlement.entries["trades"][m.id] - m.trade_cost * MICRO < 0.001 for m in period.members)


@given(periods())
def test_no_coalition_would_pay_less_alone(period):
    settlement, prices = settle_period(period), period.prices
    assert settlement.in_core
    for size in range(1, len(period.members) + 1):
        for group in combinations(settlement.deviation_kwh, size):
            surplus_mwh = sum(settlement.deviation_kwh[m] for m in group) / 1000
            alone = -surplus_mwh * (prices.surplus_per_mwh if surplus_mwh > 0 else prices.shortfall_per_mwh)
            together = sum(settlement.entries[line][m] for line in ("energy", "imbalance") for m in group)
            assert together <= alone * MICRO + 2 * size + 1


def test_cover_that_the_operator_sold_stands_when_the_pool_delivers_nothing():
    """The buyer's 100 kWh at 200 came half from the pool, and half from the operator."""
    buyer = Member("a", 0, 100, 100, 20.0, moved_kwh=100)
    pool = Member("dc", 500, 500, -50, -10.0, undelivered_kwh=50, moved_kwh=-50)
    settlement = settle_period(Period((buyer, pool), Prices(19, 29, 9), operator=Operator(-50, -10.0, -50)))
    assert settlement.entries["trades"] == {"a": 10_000_000, "dc": 0, "operator": -10_000_000}
    assert settlement.deviation_kwh == {"a": -50, "dc": 0}
    assert settlement.entries["energy"]["operator"] == 50 * 29_000


def test_an_operator_that_does_not_trade_is_not_made_to():
    """A battery bought 40 kWh from a pool, and charged only 10."""
    battery = Member("bat", 0, 10, 40, 4.0, moved_kwh=40, raised_kwh=40, raised_cost=4.0, unraised_kwh=30)
    pool = Member("dc", 500, 460, -40, -4.0, moved_kwh=-40)
    settlement = settle_period(Period((battery, pool), Prices(19, 29, 9), operator=Operator(0, 0, 0)))
    assert settlement.entries["trades"] == {"bat": 1_000_000, "dc": -1_000_000, "operator": 0}
    assert settlement.moved_kwh == {"bat": 10, "dc": -10}


@given(st.lists(st.tuples(*[st.integers(0, 500)] * 2, *[st.floats(0, 1)] * 2), min_size=1, max_size=4), energy, price)
def test_money_and_moved_contracts_sum_to_zero_whatever_is_delivered(batteries, cover_kwh, per_mwh):
    members = [Member("buyer", 0, cover_kwh, cover_kwh, cover_kwh * per_mwh / 1000, moved_kwh=cover_kwh * 0.9)]
    for n, (sold, raised, unsold, unraised) in enumerate(batteries):
        net = raised - sold
        trade = {"moved_kwh": net, "raised_kwh": raised, "raised_cost": raised * per_mwh / 1000}
        short = {"undelivered_kwh": sold * unsold, "unraised_kwh": raised * unraised}
        members.append(Member(f"b{n}", 0, net, net, net * per_mwh / 1000, **trade, **short))
    operator = Operator(1.0, 5.0, -sum(member.moved_kwh for member in members))
    settlement = settle_period(Period(tuple(members), Prices(19, 29, 9), operator=operator))
    assert sum(micro for line in settlement.entries.values() for micro in line.values()) == 0
    kept, rest = delivered(members, operator)
    assert sum(member.moved_kwh for member in kept) == pytest.approx(-rest.moved_kwh, abs=1e-6)
    for before, after in zip(members[1:], kept[1:], strict=True):
        assert after.sold_kwh == pytest.approx(before.sold_kwh - before.undelivered_kwh, abs=1e-6)
        assert after.raised_kwh == pytest.approx(before.raised_kwh - before.unraised_kwh, abs=1e-6)


def test_thirds_of_a_hundred_add_up():
    assert apportion([100 / 3] * 3, 100).tolist() == [34, 33, 33]
    assert apportion([0.0, -0.6, -0.6, 1.2], 0).tolist() == [0, 0, -1, 1]
