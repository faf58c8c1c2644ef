"""What each participant holds, and at what price, on the way from one optimum to the next."""

from array import array
from collections.abc import Sequence

import numpy as np

from .award import Award, Clearing

_KW = 1e-6
_HALF = 0.500001  # Of a lot. A position that is half way rounds up, whatever the solver's noise.


def lots_per_cycle(ramp_kw: np.ndarray | float, lot_kw: np.ndarray | float) -> np.ndarray:
    """The whole servers that a pool may move in one cycle."""
    return np.floor(np.divide(ramp_kw, lot_kw) + 1e-9)


def _whole_ramps_kw(lot_kw: Sequence[float], ramp_kw: float | np.ndarray) -> np.ndarray:
    """A whole number of lots a cycle, or rounding to lots could take a step over the limit."""
    in_lots = np.asarray(lot_kw) > 0
    lot = np.where(in_lots, lot_kw, 1.0)
    return np.where(in_lots, lots_per_cycle(ramp_kw, lot) * lot, ramp_kw)


class Positions:
    """All positions move together along a straight line, so every point between two balanced ends is balanced.

    `lot_kw` is the unit in which a participant can deliver: one server for a pool, 0 for any amount. `held_kw` is the
    position in whole lots, which is what is dispatched and paid for.
    """

    def __init__(self, buys: Sequence[bool], lot_kw: Sequence[float], ramp_kw: float | np.ndarray) -> None:
        self._buys = np.asarray(buys, dtype=bool)
        self._in_lots = np.asarray(lot_kw) > 0
        self._lot = np.where(self._in_lots, lot_kw, 1.0)
        self._ramp = _whole_ramps_kw(lot_kw, ramp_kw)
        self._sign = np.where(self._buys, 1.0, -1.0)
        self._exact = self._target = self._target_price = np.zeros(len(self._buys))
        self.held_kw = self.price_per_mwh = self._exact
        self.moving = False

    def start_at(self, held_kw: np.ndarray, price_per_mwh: np.ndarray) -> None:
        self._exact = self._target = self.held_kw = held_kw
        self._target_price = self.price_per_mwh = price_per_mwh
        self.moving = False

    def aim(self, clearing: Clearing | Award, bid_per_mwh: np.ndarray | Sequence[float]) -> None:
        price = np.asarray(clearing.price_per_mwh)
        bid_per_mwh = np.asarray(bid_per_mwh)
        self._target = np.asarray(clearing.position_kw)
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
        self.held_kw = np.where(self._in_lots, np.floor(self._exact / self._lot + _HALF) * self._lot, self._exact)


class FewPositions:
    """The same moves as `Positions`, in loops, which are the quicker for a few. Its results are changed in place."""

    def __init__(self, buys: Sequence[bool], lot_kw: Sequence[float], ramp_kw: float | np.ndarray) -> None:
        self._slots = range(len(buys))
        self._signs = [1.0 if buying else -1.0 for buying in buys]
        self._lots_kw = list(lot_kw)
        self._ramps_kw: list[float] = _whole_ramps_kw(lot_kw, ramp_kw).tolist()
        self.start_at(np.zeros(len(buys)), np.zeros(len(buys)))

    def start_at(self, held_kw: np.ndarray, price_per_mwh: np.ndarray) -> None:
        self._exact: list[float] = held_kw.tolist()
        self._target: Sequence[float] = held_kw.tolist()
        self._target_price: list[float] = price_per_mwh.tolist()
        self.held_kw = array("d", self._exact)
        self.price_per_mwh = array("d", self._target_price)
        self.moving = False

    def aim(self, clearing: Award, bid_per_mwh: Sequence[float]) -> None:
        self._target = target = clearing.position_kw
        for slot in self._slots:
            price = clearing.price_per_mwh[slot]
            past_bid = self._signs[slot] * (price - bid_per_mwh[slot]) * target[slot] > 0
            self._target_price[slot] = bid_per_mwh[slot] if past_bid else price
        self.moving = True

    def step(self) -> None:
        exact, target = self._exact, self._target
        cycles = 0.0
        for slot in self._slots:
            needed = abs(target[slot] - exact[slot]) / self._ramps_kw[slot]
            if needed > cycles:
                cycles = needed
        self.moving = moving = cycles > 1
        for slot in self._slots:
            kw = exact[slot] + (target[slot] - exact[slot]) / cycles if moving else target[slot]
            exact[slot] = kw
            if kw <= target[slot] + _KW:
                self.price_per_mwh[slot] = self._target_price[slot]
            lot_kw = self._lots_kw[slot]
            self.held_kw[slot] = (kw / lot_kw + _HALF) // 1 * lot_kw if lot_kw else kw
