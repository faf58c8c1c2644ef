"""The order book: who is in the market, at what price and for how much."""

import math
from collections import deque

import numpy as np

from ...protocols import Site
from ...protocols.clock import CYCLES_PER_S, cycle_at
from ...protocols.messages import Bid

_BID_CYCLES = 60 * CYCLES_PER_S
_NEVER = 2**62
_FOLLOW_S = 5.0  # A pool has this long to follow a set point.
_FIRST_BAN_S, _LONGEST_BAN_S = 60.0, 3600.0


class Delivery:
    """Whether one pool's reports follow its dispatch.

    A pool that is out is told to sell nothing, which even a broken one obeys. So it must also sit out a ban, which
    doubles until it has been seen to deliver.
    """

    def __init__(self, time_scale: float) -> None:
        self.follows = True
        self._follow_s = _FOLLOW_S * time_scale
        self._orders: deque[tuple[float, int, int]] = deque()
        self._ban_s, self._banned_until_s = _FIRST_BAN_S, -math.inf

    def ordered(self, ts: float, busy: int, sold: int) -> None:
        if not self._orders or self._orders[-1][1:] != (busy, sold):
            self._orders.append((ts, busy, sold))
        while len(self._orders) > 1 and self._orders[1][0] < ts - 2 * self._follow_s:
            self._orders.popleft()

    def forget(self) -> None:
        """While no dispatch is sent, the pool does as it must."""
        self._orders.clear()

    def reported(self, ts: float, busy: float) -> None:
        settled = [order for order in self._orders if order[0] <= ts - self._follow_s][-1:]
        if not settled:
            return
        _, ordered, sold = zip(*settled, *(order for order in self._orders if order[0] > settled[0][0]), strict=True)
        margin = max(2.0, 0.05 * max(sold), 0.002 * max(ordered))
        if min(ordered) - margin <= busy <= max(ordered) + margin:
            self.follows |= ts >= self._banned_until_s
            self._ban_s = _FIRST_BAN_S if min(sold) > margin else self._ban_s
        elif self.follows:
            self.follows, self._banned_until_s = False, ts + self._ban_s
            self._ban_s = min(2 * self._ban_s, _LONGEST_BAN_S)


class OrderBook:
    """The arrays go by trader. `expiry` is no later than the first cycle in which a bid that was sent runs out."""

    def __init__(self, site: Site) -> None:
        self._own_price = np.array([trader.bid_per_mwh for trader in site.traders])
        self._price, self._quantity = self._own_price.copy(), np.zeros(len(site.traders))
        self._sent, self._expiries = np.zeros(len(site.traders), dtype=bool), [0] * len(site.traders)
        self._beyond_kw = np.repeat([math.inf, 0.0], [len(site.buyers), len(site.pools)])  # A pool sells what it has.
        self.expiry = _NEVER

    def add(self, trader: int, ts: float, bid: Bid) -> None:
        if (expiry := cycle_at(ts) + 1 + _BID_CYCLES) >= self._expiries[trader]:
            self._expiries[trader], self._sent[trader] = expiry, True
            self._price[trader] = price = abs(bid.price_per_mwh)
            self._quantity[trader] = bid.quantity_kw if price else 0.0
            if expiry < self.expiry:
                self.expiry = expiry

    def at(self, cycle: int, shortage_kw: np.ndarray, for_sale_kw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each trader's price and quantity: its own bid if it sent one, or else the built-in strategy's."""
        if cycle >= self.expiry:
            expiries = np.array(self._expiries)
            self._sent = expiries > cycle
            self._price = np.where(self._sent, self._price, self._own_price)
            self.expiry = int(expiries[self._sent].min(initial=_NEVER))
        own_kw = np.concatenate((shortage_kw, for_sale_kw))
        return self._price.copy(), np.where(self._sent, np.minimum(self._quantity, own_kw + self._beyond_kw), own_kw)
