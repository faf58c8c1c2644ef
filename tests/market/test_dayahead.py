from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from gridtick.grid import power_curve
from gridtick.market import TenantServers, best_contract, expected_penalties, joint_bid

# Whole numbers make outcomes tie at the quantile.
demands = arrays(
    float, array_shapes(min_dims=2, max_dims=2, max_side=5), elements=st.integers(-2, 3) | st.floats(-50, 50)
)
penalty = st.sampled_from([0.0, 10.0]) | st.floats(0.01, 100)


def least_cost(demand, day_ahead, shortfall_price, surplus_price):
    """By trying each outcome as the bid."""
    gap = demand - demand[:, None]
    return (
        day_ahead * demand + (shortfall_price * gap.clip(min=0) + surplus_price * gap.clip(max=0)).mean(axis=1)
    ).min()


@given(demands, st.floats(-100, 100), penalty, penalty)
def test_the_bid_is_the_best_and_the_marginal_shares_are_in_the_core(demand, day_ahead, q, surplus):
    bid, prices = joint_bid(demand, day_ahead, q, surplus), (day_ahead, day_ahead + q, day_ahead - surplus)
    assert bid.expected_cost == pytest.approx(least_cost(demand.sum(axis=1), *prices), abs=1e-5)
    assert bid.shares.sum() == pytest.approx(bid.expected_cost, abs=1e-5)
    for size in range(1, demand.shape[1]):
        for group in map(list, combinations(range(demand.shape[1]), size)):
            assert bid.shares[group].sum() <= least_cost(demand[:, group].sum(axis=1), *prices) + 1e-5


def test_a_share_is_the_derivative_of_the_cost_by_that_tenants_size():
    demand = np.random.default_rng(0).normal(3, 2, (30, 4))
    grown = [least_cost(demand @ (1 + 1e-6 * np.eye(4)[i]), 50, 58.3, 25) for i in range(4)]
    derivative = (np.array(grown) - least_cost(demand.sum(axis=1), 50, 58.3, 25)) / 1e-6
    assert joint_bid(demand, 50, 8.3, 25).shares == pytest.approx(derivative, rel=1e-5)


@given(st.lists(st.floats(0, 100), min_size=1, max_size=9), penalty, penalty)
def test_no_contract_has_a_lower_expected_penalty(production, q, surplus):
    def penalties(contract):
        return sum(q * max(contract - mw, 0) + surplus * max(mw - contract, 0) for mw in production)

    assert penalties(best_contract(production, q, surplus)) <= min(map(penalties, production)) + 1e-6


def test_penalties_are_regressed_on_the_day_ahead_price():
    history = [(price, 1.2 * price + 5, 0.5 * price + 10) for price in (30, 50, 100)]
    assert expected_penalties(80, history) == pytest.approx((21, 30))
    assert expected_penalties(0, history) == pytest.approx((5, 0))
    assert expected_penalties(80, [(50, 60, 30), (50, 70, 50)]) == pytest.approx((15, 10))


def test_a_full_tenant_keeps_its_delay_bound_on_all_its_servers():
    tenant = TenantServers(5000, 150, 250, 1.5, 200, 0.1)
    assert 1 / (200 - tenant.capacity_per_s / 5000) == pytest.approx(0.1)
    assert tenant.kw_per_request_s * tenant.capacity_per_s == pytest.approx(1.5 * 5000 * (150 + 0.95 * 100) / 1000)


def test_the_power_curve_cuts_in_levels_off_and_cuts_out():
    expected = [0, 0, (343 - 42.875) / (2744 - 42.875), 1, 1, 0]
    assert power_curve([2, 3.5, 7, 14, 25, 25.1], 3.5, 14, 25) == pytest.approx(expected)
