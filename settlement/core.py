"""Whether any coalition would pay less alone. Its excess is its cost alone minus its shares; below zero, it leaves."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .games import MAX_ENUMERATED, coalition_sums, players_of
from .imbalance import Cost, Penalties, net, tolerance


@dataclass(frozen=True)
class CoreCheck:
    """`in_core` is None where neither answer could be proved. `would_leave` has `worst_excess`, by member's index.

    If not `exact`, that is the worst coalition found, and a worse one may exist.
    """

    in_core: bool | None
    worst_excess: float = 0.0
    would_leave: tuple[int, ...] = ()
    exact: bool = True


def check_core(deviation_mwh: ArrayLike, shares: ArrayLike, cost: Cost) -> CoreCheck:
    deviation = np.asarray(deviation_mwh, dtype=float)
    paid = np.asarray(shares, dtype=float)
    slack = tolerance(deviation, cost)
    balanced = abs(paid.sum() - float(cost(np.array(deviation.sum())))) <= slack
    convex = isinstance(cost, Penalties) and cost.subadditive
    # Alone, a coalition pays at least p a MWh for any p in [-q, lambda]. So if nobody pays more than that, none gains.
    if (
        isinstance(cost, Penalties)
        and convex
        and (paid - cost.marginal(net(deviation)) * deviation).clip(min=0).sum() <= slack
    ):
        return CoreCheck(bool(balanced))
    if len(deviation) <= MAX_ENUMERATED:
        excess = cost(coalition_sums(deviation)) - coalition_sums(paid)
        floor = worst = float(excess.min())
        leaving = players_of(int(np.argmax(excess <= worst + slack)))
    else:
        floor, worst, leaving = _search(deviation, paid, cost)
    if worst < -slack:
        return CoreCheck(False, worst, leaving, exact=floor >= worst - slack)
    if floor >= -slack or not balanced:
        return CoreCheck(bool(balanced), exact=floor >= -slack)
    return CoreCheck(None, exact=False)


def _search(deviation: np.ndarray, paid: np.ndarray, cost: Cost) -> tuple[float, float, tuple[int, ...]]:
    """A floor under every excess, and the worst among the coalitions of those who pay more than some price a MWh.

    As that price rises, members in shortfall join one by one and members in surplus leave.
    """
    moving = np.flatnonzero(deviation)
    rate = paid[moving] / deviation[moving]
    moving = moving[np.argsort(rate)]
    rate = np.sort(rate)
    inside = np.where(deviation == 0, paid > 0, deviation > 0)
    joins = -np.sign(deviation[moving])
    mwh, money = (np.append(values @ inside, joins * values[moving]).cumsum() for values in (deviation, paid))
    excess = cost(mwh) - money
    step = int(excess.argmin())
    inside[moving[:step]] ^= True

    floor = -np.inf
    if isinstance(cost, Penalties):
        low, high = sorted([-cost.shortfall, cost.surplus])
        prices = np.append(rate, [low, high]).clip(low, high)
        at = rate.searchsorted(prices)
        least = prices * mwh[at] - money[at]
        floor = least.max() if cost.subadditive else least.min()
    return float(floor), float(excess[step]), tuple(np.flatnonzero(inside).tolist())
