"""Day-ahead positions from history. `shortfall` and `surplus` are penalties a MWh, beyond the day-ahead price."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class JointBid:
    """One hour's purchase in MW, its expected cost, and each tenant's marginal share of that cost."""

    bid_mw: float
    expected_cost: float
    shares: np.ndarray


def joint_bid(net_demand_mw: ArrayLike, day_ahead: float, shortfall: float, surplus: float) -> JointBid:
    """`net_demand_mw` has a row for each equally likely outcome, and a column for each tenant.

    The best bid is the q / (q + lambda) quantile of the total. One more MWh in an outcome costs the shortfall price
    above the bid and the surplus price below it, and a tenant's share is its demand at those prices. The outcomes that
    tie at the bid take the price between that makes the mean the day-ahead price, so the shares add up and are in the
    core.
    """
    demand = np.asarray(net_demand_mw, dtype=float)
    total = demand.sum(axis=1)
    bid = _quantile(total, shortfall, surplus)
    tied = abs(total - bid) <= 1e-12 * abs(demand).sum(axis=1).max()
    penalty = np.where(total > bid, shortfall, -surplus) * ~tied
    penalty[tied] = -penalty.sum() / tied.sum()
    cost = realised_cost(total, bid, day_ahead, shortfall, surplus)
    return JointBid(bid, float(cost.mean()), (day_ahead + penalty) @ demand / len(total))


def realised_cost(
    demand_mw: np.ndarray, bid_mw: float, day_ahead: float, shortfall: float, surplus: float
) -> np.ndarray:
    """An hour's bill for each demand, having bought `bid_mw` ahead."""
    excess = demand_mw - bid_mw
    return day_ahead * demand_mw + np.where(excess > 0, shortfall, -surplus) * excess


def best_contract(production_mw: ArrayLike, shortfall: float, surplus: float) -> float:
    """The sale that gives a producer the most expected profit: the lambda / (q + lambda) quantile of its production."""
    return _quantile(np.asarray(production_mw, dtype=float), surplus, shortfall)


def expected_penalties(day_ahead: float, history: ArrayLike) -> tuple[float, float]:
    """Regress each penalty on the day-ahead price, and read it off at `day_ahead`.

    `history` has rows of day-ahead, shortfall and surplus price. An expected penalty below zero would make an endless
    position pay, so it counts as zero.
    """
    past, shortfall, surplus = np.asarray(history, dtype=float).T
    penalties = np.array([shortfall - past, past - surplus])
    spread = past - past.mean()
    slopes = penalties @ spread / (spread @ spread) if np.ptp(past) > 1e-9 else 0.0
    q, surplus_penalty = (penalties.mean(axis=1) + slopes * (day_ahead - past.mean())).clip(min=0).tolist()
    return q, surplus_penalty


def _quantile(samples: np.ndarray, cost_if_low: float, cost_if_high: float) -> float:
    """The least sample that minimises the expected cost of guessing wrong. If no guess costs anything, the median."""
    if min(cost_if_low, cost_if_high) < 0:
        raise ValueError("penalties must not be negative: surplus <= day-ahead <= shortfall, in price")
    level = cost_if_low / (cost_if_low + cost_if_high) if cost_if_low + cost_if_high else 0.5
    return float(np.sort(samples)[max(0, math.ceil(level * len(samples) - 1e-9) - 1)])
