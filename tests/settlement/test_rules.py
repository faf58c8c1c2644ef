from itertools import combinations, permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

from gridtick.settlement import (
    RULES,
    Penalties,
    RuleError,
    allocate,
    allocate_series,
    check_axioms,
    check_core,
    games,
    nucleolus,
    share_bill,
)
from gridtick.settlement import core as core_module

# Small whole numbers and tenths make ties, and nets that are zero but for rounding.
mwh = (
    st.integers(-3, 3) | st.sampled_from([0.1, 0.2, -0.3]) | st.integers(-500_000, 500_000).map(lambda kwh: kwh / 1000)
)
deviations = st.lists(mwh, min_size=1, max_size=7).map(lambda values: np.array(values, dtype=float))
cents = st.sampled_from([0, 100]) | st.integers(0, 300_000).map(lambda n: n / 100)
no_reward = st.builds(Penalties, cents, cents)
# Any three prices with shortfall >= surplus, so either penalty can be negative.
any_prices = st.builds(lambda spread, shift: Penalties(spread + shift - 1500, 1500 - shift), cents, cents)


def worst_by_enumeration(deviation, shares, cost):
    groups = [list(group) for size in range(len(deviation) + 1) for group in combinations(range(len(deviation)), size)]
    return min(float(cost(deviation[group].sum())) - shares[group].sum() for group in groups)


@pytest.mark.parametrize("rule", RULES)
@given(deviations, no_reward)
def test_every_rule_balances_to_the_micro_unit_and_its_verdict_is_true(rule, deviation, cost):
    series = allocate_series(deviation[None], [cost], rule)
    shares, net, (verdict,) = allocate(deviation, cost, rule).shares, deviation.sum(), series.core
    assert series.micro.sum() == round((cost.surplus * net if net > 0 else -cost.shortfall * net) * 1e6)
    assert abs(series.micro[0] - shares * 1e6).max() <= 1.001  # The rule balances by itself, not by the rounding.
    worst = worst_by_enumeration(deviation, shares, cost)
    assert verdict.worst_excess == pytest.approx(worst, abs=0.01)
    assert verdict.in_core == (not verdict.would_leave)
    leaving = list(verdict.would_leave)
    assert float(cost(deviation[leaving].sum())) - shares[leaving].sum() == pytest.approx(worst, abs=0.01)


@pytest.mark.parametrize("rule", ["cost-causation", "aumann-shapley", "friedman-moulin", "nucleolus"])
@given(deviations, no_reward | any_prices)
def test_the_stable_rules_are_in_the_core_by_enumeration(rule, deviation, cost):
    shares = allocate(deviation, cost, rule).shares
    assert worst_by_enumeration(deviation, shares, cost) > -1e-6
    assert shares.sum() == pytest.approx(float(cost(deviation.sum())), abs=1e-6)
    assert check_core(deviation, shares, cost).in_core


def test_at_zero_net_the_price_is_the_point_of_the_range_nearest_to_zero():
    deviation = [0.1, 0.2, -0.3]
    assert not allocate(deviation, Penalties(30, 10)).shares.any()
    assert allocate(deviation, Penalties(-20, 50)).shares == pytest.approx([2, 4, -6])
    assert allocate(deviation, Penalties(50, -20)).shares == pytest.approx([-2, -4, 6])


# For each axiom that a rule fails: deviations, the two penalties, and the members who show it.
COUNTER_EXAMPLES = {
    "cost-causation-zero-reward": {
        "standalone-cost": ([1, 1, -1], (1, 1), (0, 2)),  # They cancel, yet pay 1/2.
        "reward-for-mitigating": ([1, -2, 0], (1, 1), (0, 2)),  # Helping pays no more than doing nothing.
    },
    "proportional": {
        "standalone-cost": ([1, 1, -1], (1, 1), (0, 2)),  # They cancel, yet pay 2/3.
        "reward-for-mitigating": ([-1, 2], (3, 1), (0, 1)),  # The helper pays 3/5, and the causer 2/5.
    },
    "statistically-robust": {
        "standalone-cost": ([1, 1, -1], (1, 1), (0, 2)),  # They cancel, yet pay 1/2.
        "penalty-for-causing": ([1, 2, -2], (1, 1), (0,)),  # The allowance of 1 covers it whole.
        "reward-for-mitigating": ([1, 2, -2], (1, 1), (2, 0)),  # Both pay 0.
    },
    "shapley": {
        "monotonicity": ([2, 3, -3], (3, 1), (1, 0)),  # 3 gets 1/3, and 2 pays 2/3.
        "standalone-cost": ([1, 1, -1], (1, 1), (0, 2)),  # They cancel, yet pay 1/3.
        "penalty-for-causing": ([-1, 2], (3, 1), (1,)),  # Alone 3 and 2, together 1: each saves 2.
        "reward-for-mitigating": ([-1, 2], (3, 1), (0, 1)),
    },
    "nucleolus": {
        "monotonicity": ([1, 2, -2], (3, 1), (1, 0)),  # 1 pays everything.
        "penalty-for-causing": ([-1, 2], (3, 1), (1,)),  # With two members it is the Shapley value.
        "reward-for-mitigating": ([-1, 2], (3, 1), (0, 1)),
    },
}


@pytest.mark.parametrize(
    ("rule", "axiom"), [(rule, axiom) for rule, axioms in COUNTER_EXAMPLES.items() for axiom in axioms]
)
def test_a_counter_example_for_each_axiom_that_a_rule_fails(rule, axiom):
    deviation, penalties, members = COUNTER_EXAMPLES[rule][axiom]
    cost = Penalties(*penalties)
    verdict = check_axioms(deviation, allocate(deviation, cost, rule).shares, cost)[axiom]
    assert (verdict.holds, verdict.members) == (False, members)


@pytest.mark.parametrize("rule", RULES)
@given(deviations, no_reward)
def test_no_other_axiom_fails(rule, deviation, cost):
    verdicts = check_axioms(deviation, allocate(deviation, cost, rule).shares, cost)
    assert len(verdicts) == 7
    assert {axiom for axiom, verdict in verdicts.items() if not verdict.holds} <= set(COUNTER_EXAMPLES.get(rule, ()))


def test_the_checker_catches_what_no_rule_gets_wrong():
    verdicts = check_axioms([1, 1], [3, 0], Penalties(1, 1))
    assert [verdicts[axiom].holds for axiom in ("equity", "individual-rationality", "budget-balance")] == [False] * 3
    assert check_core([1, 1], [0, 0], Penalties(1, 1)).in_core is False


@pytest.mark.parametrize("cost", [np.square, lambda net: np.expm1(net / 3), lambda net: abs(net) ** 1.5], ids=range(3))
@pytest.mark.parametrize("deviation", [[1.0, 2, 4], [3.0, -1, 0, -5, 2.5], [2.0, -2, 0.5]], ids=range(3))
def test_the_path_rules_are_the_integrals_of_a_non_linear_cost(cost, deviation):
    d = np.array(deviation)

    def integral(member, path):
        def marginal(t):
            return (cost(path(t).sum() + 1e-7) - cost(path(t).sum() - 1e-7)) / 2e-7

        return d[member] * quad(marginal, 0, 1, limit=200, epsabs=1e-6)[0]

    straight = [integral(i, lambda t: t * d) for i in range(len(d))]
    level = [integral(i, lambda t, i=i: np.sign(d) * np.minimum(t * abs(d[i]), abs(d))) for i in range(len(d))]
    assert allocate(d, cost, "aumann-shapley").shares == pytest.approx(straight, abs=1e-3)
    assert allocate(d, cost, "friedman-moulin").shares == pytest.approx(level, abs=1e-3)


@given(deviations.filter(lambda d: len(d) < 6), any_prices)
def test_shapley_is_the_mean_over_every_order(deviation, cost):
    orders = list(permutations(range(len(deviation))))
    expected = np.zeros(len(deviation))
    for order in map(list, orders):
        expected[order] += np.diff(cost(deviation[order].cumsum()), prepend=0) / len(orders)
    assert allocate(deviation, cost, "shapley").shares == pytest.approx(expected, abs=1e-6)


def test_shapley_is_exact_for_twenty_and_sampled_past_that():
    # For a square, each member's share is its deviation times the net.
    deviation = np.random.default_rng(0).normal(size=21)
    exact = allocate(deviation[:20], np.square, "shapley")
    assert exact.standard_error is None
    assert exact.shares == pytest.approx(deviation[:20] * deviation[:20].sum())

    cost = Penalties(30, 10)
    sampled, truth = allocate(deviation, cost, "shapley"), games.shapley(cost(games.coalition_sums(deviation)))
    assert 0.5 < np.sqrt(np.mean(((sampled.shares - truth) / sampled.standard_error) ** 2)) < 1.6
    assert sampled.shares.sum() == pytest.approx(truth.sum())
    assert sampled.shares.tolist() == allocate(deviation, cost, "shapley").shares.tolist()


@pytest.mark.parametrize(("estate", "awards"), [(100, [100 / 3] * 3), (200, [50, 75, 75]), (300, [50, 100, 150])])
def test_the_nucleolus_of_a_bankruptcy_is_the_talmuds_split(estate, awards):
    left_by_the_others = (estate - 600 + games.coalition_sums(np.array([100.0, 200, 300]))).clip(min=0)
    assert -nucleolus(-left_by_the_others) == pytest.approx(awards)


def test_the_nucleolus_goes_to_fourteen_members_and_then_names_a_rule_that_scales():
    deviation, cost = np.random.default_rng(1).normal(size=15), Penalties(30, 10)
    shares = allocate(deviation[:14], cost, "nucleolus").shares
    assert worst_by_enumeration(deviation[:14], shares, cost) > -1e-7
    with pytest.raises(RuleError, match=r"limited to 14 members.*cost-causation"):
        allocate(deviation, cost, "nucleolus")


@given(deviations, no_reward, st.sampled_from(RULES))
def test_without_enumeration_the_core_check_claims_only_what_is_true(deviation, cost, rule):
    shares = allocate(deviation, cost, rule).shares
    truth = check_core(deviation, shares, cost)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(core_module, "MAX_ENUMERATED", 0)
        found = check_core(deviation, shares, cost)
    assert found.in_core in (None, truth.in_core)
    assert found.worst_excess >= truth.worst_excess - 0.01
    assert not found.exact or found.worst_excess == pytest.approx(truth.worst_excess, abs=0.01)


def test_a_large_coalition_gets_a_proof_or_no_verdict():
    deviation, cost = np.random.default_rng(2).normal(size=500), Penalties(30, 10)
    verdicts = [check_core(deviation, allocate(deviation, cost, rule).shares, cost) for rule in RULES[:3]]
    assert [verdict.in_core for verdict in verdicts] == [True, False, False]
    # For a cost that is not penalties there is no proof to be had, only the search for a coalition that leaves.
    assert check_core(np.ones(30), np.full(30, 30**-0.5), np.sqrt).in_core is None


def test_a_rule_says_which_prices_it_needs():
    with pytest.raises(RuleError, match="no negative penalty"):
        allocate([1, -2], Penalties(30, -10), "proportional")
    with pytest.raises(RuleError, match="sum to 0 or more"):
        allocate([1, -2], Penalties(5, -10))


def test_a_bill_is_shared_in_proportion_unless_that_would_blow_up():
    shares, method = share_bill(120, [10, 30])
    assert (shares.tolist(), method) == ([30, 90], "proportional")
    shares, method = share_bill(8, [30, -10, -20])  # Expected shares that sum to zero.
    assert (shares, method) == (pytest.approx([34, -10 + 8 / 6, -20 + 16 / 6]), "expected-plus-surprise")
    assert share_bill(8, [0, 0])[0].tolist() == [4, 4]
