"""What each participant holds, and at what price, on the way from one optimum to the next."""

from collections.abc import Sequence

import numpy as np

from .auction import Clearing

_KW = 1e-6


def lots_per_cycle(ramp_kw: np.ndarray | float, lot_kw: np.ndarray | float) -> np.ndarray:
    """The whole servers that a pool may move in one cycle."""
    return np.floor(np.divide(ramp_kw, lot_kw) + 1e-9)


class Positions:
    """All positions move together along a straight line, so every point between two balanced ends is balanced.

    `lot_kw` is the unit in which a participant can deliver: one server for a pool, 0 for any amount. `held_kw` is the
    position in whole lots, which is what is dispatched and paid for.
    """

    def __init__(self, buys: Sequence[bool], lot_kw: Sequence[float], ramp_kw: float | np.ndarray) -> None:
        self._buys = np.asarray(buys, dtype=bool)
        self._in_lots = np.asarray(lot_kw) > 0
        self._lot = np.where(self._in_lots, lot_kw, 1.0)
        # A whole number of lots a cycle, or rounding to lots could take a step over the limit.
        self._ramp = np.where(self._in_lots, lots_per_cycle(ramp_kw, self._lot) * self._lot, ramp_kw)
        self._sign = np.where(self._buys, 1.0, -1.0)
        self._exact = self._target = self._target_price = np.zeros(len(self._buys))
        self.held_kw = self.price_per_mwh = self._exact
        self.moving = False

    def start_at(self, held_kw: np.ndarray, price_per_mwh: np.ndarray) -> None:
        self._exact = self._target = self.held_kw = held_kw
        self._target_price = self.price_per_mwh = price_per_mwh
        self.moving = False

    def aim(self, clearing: Clearing, bid_per_mwh: np.ndarray) -> None:
        price, self._target = clearing.price_per_mwh, clearing.position_kw
        past_bid = self._sign * (price - bid_per_mwh) * self._target > 0
        self._target_price = np.where(past_bid, bid_per_mwh, price)
        self.moving = True

    def step(self) -> None:
        """Move for one cycle."""
        gap = self._target - self._exact
        needed = abs(gap) / self._ramp
        cycles = needed.item(needed.argmax()) if needed.size else 0.0
        self.moving = cycles > 1
        self._exact = self._exact + gap / cycles if self.moving else self._target
        # Winding down keeps the price at which the position was taken. Paying a raised bid instead would let a seller
        # name any price for power that the market no longer wants.
        winding_down = self._exact > self._target + _KW
        self.price_per_mwh = np.where(winding_down, self.price_per_mwh, self._target_price)
        self.held_kw = np.where(self._in_lots, np.floor(self._exact / self._lot + 0.500001) * self._lot, self._exact)
