"""Whether a pool's or a battery's reports follow its dispatch."""

import math
from collections import deque

from ....market.bounds import greater

FOLLOW_S = 5.0  # It has this long to follow a set point, beyond its own lag.
_FIRST_BAN_S = 60.0
_LONGEST_BAN_S = 3600.0


class Delivery:
    """Levels are in any one unit, such as busy servers. A report may be off by `least_margin`, or by `share` of the
    trade.

    One that is out is told to sell nothing, which even a broken one obeys. So it must also sit out a ban, which
    doubles until it has been seen to deliver.
    """

    def __init__(self, follow_s: float, least_margin: float, share: float) -> None:
        self.follows = True
        self.follow_s = follow_s
        self._least_margin, self._share = least_margin, share
        self._orders: deque[tuple[float, float, float]] = deque()  # Each one's time, level and trade.
        self._last = math.nan, math.nan
        self._ban_s = _FIRST_BAN_S
        self._banned_until_s = -math.inf

    def ordered(self, ts: float, level: float, traded: float) -> None:
        orders = self._orders
        if not orders or self._last != (level, traded):
            self._last = level, traded
            orders.append((ts, level, traded))
        oldest_s = ts - 2 * self.follow_s
        while len(orders) > 1 and orders[1][0] < oldest_s:
            orders.popleft()

    def forget(self) -> None:
        """While no dispatch is sent, it does as it must."""
        self._orders.clear()

    def reported(self, ts: float, level: float) -> None:
        """The report must lie among the orders that held during the last `follow_s`."""
        since_s = ts - self.follow_s
        if not self._orders or self._orders[0][0] > since_s:
            return
        low = math.inf
        high = -math.inf
        least_traded = math.inf
        most_traded = 0.0
        fits = False
        margin = self._least_margin
        for order_s, ordered, traded in reversed(self._orders):
            if ordered < low:
                low = ordered
            if ordered > high:
                high = ordered
                margin = greater(margin, 0.002 * high)
            if traded < least_traded:
                least_traded = traded
            if traded > most_traded:
                most_traded = traded
                margin = greater(margin, self._share * most_traded)
            fits = low - margin <= level <= high + margin
            # Older orders can only widen the range. They matter to a fit only if a ban may be forgiven.
            if order_s <= since_s or (fits and self._ban_s == _FIRST_BAN_S):
                break
        if fits:
            self.follows |= ts >= self._banned_until_s
            if least_traded > margin:
                self._ban_s = _FIRST_BAN_S
        elif self.follows:
            self.follows = False
            self._banned_until_s = ts + self._ban_s
            self._ban_s = min(2 * self._ban_s, _LONGEST_BAN_S)
