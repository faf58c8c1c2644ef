"""Shares the gain of a demand-response event between a cluster of data centers and its retailers."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .games import players_of, sampled_shapley, shapley
from .money import in_micro
from .rules import Allocation
from .tenants import share_bill

CLUSTER = "cluster"
MAX_EXACT_RETAILERS = 12
_SAMPLED_PAIRS = 200


@dataclass(frozen=True)
class Party:
    """One account's part in an event. `profit` is what it gained before the pool, and `shapley` its planned share.

    A retailer's site changed by metered + sold - baseline: what it sold in the 10 ms market has been paid for there.
    """

    account: str
    profit: float
    shapley: float
    baseline_kwh: float = 0.0
    metered_kwh: float = 0.0
    sold_kwh: float = 0.0
    estimated: bool = False


@dataclass(frozen=True)
class Event:
    start_s: float
    end_s: float
    parties: tuple[Party, ...]

    def shares(self) -> np.ndarray:
        """The gain that was realised, in the proportions that were planned."""
        return share_bill(sum(party.profit for party in self.parties), [party.shapley for party in self.parties])[0]

    def pool_micro(self) -> dict[str, int]:
        """What each pays into the fund pool. The sum is zero."""
        paid = np.array([party.profit for party in self.parties]) - self.shares()
        return dict(zip((party.account for party in self.parties), in_micro(paid, 0.0).tolist(), strict=True))


def event_shapley(value: Callable[[tuple[int, ...]], float], retailers: int, total: float, seed: int = 0) -> Allocation:
    """The retailers' Shapley shares of `total`, and last the cluster's.

    `value` is what the cluster can gain with some of the retailers; without the cluster, nothing is gained. A solver's
    tolerance can make a coalition seem worth more than a larger one. It is then taken down to that, so no share is
    negative.
    """
    everyone = 2**retailers - 1

    @functools.cache
    def worth(coalition: int) -> float:
        return total if coalition == everyone else max(0.0, value(players_of(coalition))) if coalition else 0.0

    if retailers <= MAX_EXACT_RETAILERS:
        game = np.array([worth(coalition) for coalition in range(everyone + 1)])
        for retailer in range(retailers):
            pairs = game.reshape(-1, 2, 2**retailer)
            pairs[:, 0] = pairs.min(axis=1)
        return Allocation(shapley(np.append(np.zeros_like(game), game)).clip(min=0))

    def values_along(orders: np.ndarray) -> np.ndarray:
        values = np.zeros(orders.shape)
        for row, order in enumerate(orders.tolist()):
            coalition = 0
            for position, player in enumerate(order):
                coalition |= 1 << player
                values[row, position] = worth(coalition & everyone) if coalition > everyone else 0.0
        return np.minimum.accumulate(values[:, ::-1], axis=1)[:, ::-1]

    return Allocation(*sampled_shapley(values_along, retailers + 1, _SAMPLED_PAIRS, seed))
