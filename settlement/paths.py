"""Shares as the integral of each member's marginal cost, along a path from no deviation to the real ones.

The cost depends on the net deviation alone, so on a straight stretch of the path every member sees the same marginal
cost, and its integral is the stretch's change in cost over its change in net. That is exact for any cost, kinks too.
"""

import numpy as np

from .imbalance import Cost


def aumann_shapley(deviation: np.ndarray, cost: Cost) -> np.ndarray:
    """Along the straight line."""
    return deviation * _mean_marginal(np.array([0.0, deviation.sum()]), cost, abs(deviation).sum())


def friedman_moulin(deviation: np.ndarray, cost: Cost) -> np.ndarray:
    """Every deviation grows in size at one rate, and stops when it is complete."""
    order = np.argsort(abs(deviation))
    sign = np.sign(deviation[order])
    growth = np.diff(abs(deviation[order]), prepend=0.0)
    still_growing = sign[::-1].cumsum()[::-1]
    corners = np.append(0.0, (growth * still_growing).cumsum())
    shares = np.empty_like(deviation)
    shares[order] = sign * (growth * _mean_marginal(corners, cost, abs(deviation).sum())).cumsum()
    return shares


def _mean_marginal(corners: np.ndarray, cost: Cost, scale: float) -> np.ndarray:
    # Where the net stands still while members move against each other, take the slope at that point.
    half_width = np.where(abs(np.diff(corners)) <= 1e-11 * scale, 1e-5 * scale or 1.0, 0.0)
    start, end = corners[:-1] - half_width, corners[1:] + half_width
    return (cost(end) - cost(start)) / (end - start)
