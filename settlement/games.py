"""Cooperative games. A game of n players is an array of 2^n values, in which bit i of the index stands for player i."""

import math
from collections.abc import Callable

import numpy as np

MAX_ENUMERATED = 20  # Players: a million coalitions.
MAX_NUCLEOLUS = 14


def coalition_sums(values: np.ndarray) -> np.ndarray:
    """Each coalition's total of one value a player."""
    sums = np.zeros(1, dtype=values.dtype)
    for value in values:
        sums = np.concatenate([sums, sums + value])
    return sums


def players_of(coalition: int) -> tuple[int, ...]:
    return tuple(player for player in range(coalition.bit_length()) if coalition >> player & 1)


def shapley(game: np.ndarray) -> np.ndarray:
    """Each player's marginal contribution, averaged over every order of joining."""
    n = len(game).bit_length() - 1
    size = coalition_sums(np.ones(n, dtype=np.int8))
    # The chance that exactly a given coalition of each size comes before a given player.
    chance = np.array([1 / (n * math.comb(n - 1, s)) for s in range(n)] + [0.0])
    as_member = game * (np.roll(chance, 1) + chance)[size]
    shares = np.empty(n)
    for player in reversed(range(n)):
        without, within = np.split(as_member, 2)
        shares[player] = within.sum()
        as_member = without + within
    return shares - game @ chance[size]


def sampled_shapley(
    values_along: Callable[[np.ndarray], np.ndarray], players: int, pairs: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Estimates of the Shapley shares, which add up exactly, and their standard errors.

    `values_along` takes one order of the players a row, and gives the value of each prefix. Each of the `pairs` random
    orders is also taken backwards, which cancels much of the noise.
    """
    orders = np.random.default_rng(seed).permuted(np.tile(np.arange(players), (pairs, 1)), axis=1)
    orders = np.vstack([orders, orders[:, ::-1]])
    marginal = np.empty(orders.shape)
    np.put_along_axis(marginal, orders, np.diff(values_along(orders), axis=1, prepend=0.0), axis=1)
    paired = (marginal[:pairs] + marginal[pairs:]) / 2
    return paired.mean(axis=0), paired.std(axis=0, ddof=1) / math.sqrt(pairs)


def nucleolus(costs: np.ndarray) -> np.ndarray:
    """The shares that make the least satisfied coalition as well off as can be, then the next, and so on.

    Each linear program fixes the coalitions with a positive dual, which are tight in every optimum. Those whose share
    then follows from the fixed ones drop out, so n players take fewer than n programs.
    """
    from scipy.linalg import null_space
    from scipy.optimize import linprog

    n = len(costs).bit_length() - 1
    scale = abs(costs).max() or 1.0
    members = (np.arange(len(costs))[:, None] >> np.arange(n) & 1).astype(float)
    # The shares are `shares + free @ y`, for any y.
    shares = np.full(n, costs[-1] / scale / n)
    free = null_space(members[-1:])
    while free.shape[1]:
        moves = members @ free
        live = abs(moves).max(axis=1) > 1e-9
        result = linprog(
            np.append(np.zeros(free.shape[1]), -1.0),
            np.column_stack([moves[live], np.ones(live.sum())]),
            (costs / scale - members @ shares)[live],
            bounds=(None, None),
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10, "presolve": False},
        )
        if not result.success:
            raise ArithmeticError(f"the nucleolus could not be computed: {result.message}")
        shares = shares + free @ result.x[:-1]
        free = free @ null_space(moves[live][result.ineqlin.marginals < -1e-7], rcond=1e-9)
    return shares * scale
