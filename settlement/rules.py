"""The eight rules for sharing the cost of a coalition's net deviation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from . import games, paths
from .imbalance import Cost, Penalties, net

Rule = Literal[
    "cost-causation",
    "cost-causation-zero-reward",
    "proportional",
    "statistically-robust",
    "shapley",
    "aumann-shapley",
    "friedman-moulin",
    "nucleolus",
]
RULES: tuple[Rule, ...] = get_args(Rule)

_NEED_NO_REWARD = ("cost-causation-zero-reward", "proportional", "statistically-robust")
_SAMPLED_PAIRS = 1000


class RuleError(ValueError):
    """The rule cannot be used with these prices or this many members. The message names one that can."""


@dataclass(frozen=True, eq=False)
class Allocation:
    """Each member's cost. `standard_error` is None unless the shares were sampled."""

    shares: np.ndarray
    standard_error: np.ndarray | None = None


def allocate(deviation_mwh: ArrayLike, cost: Cost, rule: Rule = "cost-causation", seed: int = 0) -> Allocation:
    """Share `cost` of the members' net deviation. Raises RuleError."""
    deviation = np.asarray(deviation_mwh, dtype=float)
    if deviation.ndim != 1 or not deviation.size or not np.isfinite(deviation).all():
        raise ValueError("give one finite deviation for each member")
    check_rule(rule, len(deviation), cost)
    if rule == "shapley" and len(deviation) > games.MAX_ENUMERATED:
        return Allocation(
            *games.sampled_shapley(
                lambda orders: cost(deviation[orders].cumsum(axis=1)), len(deviation), _SAMPLED_PAIRS, seed
            )
        )
    return Allocation(_SHARES[rule](deviation, cost) + 0.0)


def check_rule(rule: str, members: int, cost: Cost | None = None) -> None:
    """Raise RuleError if `allocate` would."""
    if rule not in RULES:
        raise RuleError(f"there is no rule '{rule}'; choose from {', '.join(RULES)}")
    if rule == "nucleolus" and members > games.MAX_NUCLEOLUS:
        raise RuleError(
            f"the nucleolus is limited to {games.MAX_NUCLEOLUS} members, and there are {members}. "
            "cost-causation is in the core too, for any number"
        )
    if not isinstance(cost, Penalties):
        if cost and rule.startswith(("cost-causation", "statistically")):
            raise RuleError(f"{rule} is defined for penalties per MWh only. Use aumann-shapley for other costs")
        return
    penalties = f"the penalties are {cost.shortfall:g} for shortfall and {cost.surplus:g} for surplus"
    if rule != "shapley" and not cost.subadditive:
        raise RuleError(
            f"{rule} needs the shortfall price to be at least the surplus price, so penalties that sum to 0 or more; "
            f"{penalties}. Check that the two are not swapped; only shapley is defined in this order"
        )
    if rule in _NEED_NO_REWARD and min(cost.shortfall, cost.surplus) < 0:
        raise RuleError(
            f"{rule} needs surplus <= day-ahead <= shortfall in price, so no negative penalty; {penalties}. "
            "cost-causation allows a negative one"
        )


def _total(deviation: np.ndarray, cost: Cost) -> float:
    return float(cost(np.array(net(deviation))))


def _after_the_fact(deviation: np.ndarray, cost: Cost) -> Cost:
    """Once the net's sign is known, penalties are one price for every MWh. Other costs are taken as they are."""
    if not isinstance(cost, Penalties):
        return cost
    price = cost.marginal(net(deviation))
    return lambda mwh: price * mwh


def _causing(deviation: np.ndarray) -> np.ndarray:
    """The size of each deviation that is in the net's direction."""
    return (deviation * np.sign(net(deviation))).clip(min=0)


def _pro_rata(weights: np.ndarray, total: float) -> np.ndarray:
    return weights / weights.sum() * total if weights.sum() else np.zeros_like(weights)


def robust_allowance(causing: np.ndarray, net_size: float) -> float:
    """The equal allowance for each causer that leaves exactly the net deviation to be paid for."""
    # Pretending that only the k largest exceed the allowance never overstates it, and the true k attains it.
    return float(((np.sort(causing)[::-1].cumsum() - net_size) / np.arange(1, len(causing) + 1)).max())


def _statistically_robust(deviation: np.ndarray, cost: Cost) -> np.ndarray:
    causing = _causing(deviation)
    allowance = max(0.0, robust_allowance(causing, abs(net(deviation))))
    return _pro_rata((causing - allowance).clip(min=0), _total(deviation, cost))


_SHARES: dict[Rule, Callable[[np.ndarray, Cost], np.ndarray]] = {
    "cost-causation": lambda d, cost: _after_the_fact(d, cost)(d),
    "cost-causation-zero-reward": lambda d, cost: _pro_rata(_causing(d), _total(d, cost)),
    "proportional": lambda d, cost: _pro_rata(cost(d), _total(d, cost)),
    "statistically-robust": _statistically_robust,
    "shapley": lambda d, cost: games.shapley(cost(games.coalition_sums(d))),
    "aumann-shapley": lambda d, cost: paths.aumann_shapley(d, _after_the_fact(d, cost)),
    "friedman-moulin": lambda d, cost: paths.friedman_moulin(d, _after_the_fact(d, cost)),
    "nucleolus": lambda d, cost: games.nucleolus(cost(games.coalition_sums(d))),
}
