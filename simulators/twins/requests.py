"""The work that a pool's servers do, and what it earns."""

from ...market.bounds import greater, lesser
from ...protocols.site.participants import Pool


class Requests:
    """Requests arrive at a steady rate and are served first come, first served. The queue is a fluid: at thousands of
    requests a second, single ones do not show. One whose wait would pass the deadline is forwarded, and earns nothing.
    """

    def __init__(self, pool: Pool) -> None:
        self._per_server_s = pool.requests_per_server_s
        self._deadline_s = pool.deadline_s
        self._dearest_first = pool.shedding_order[::-1]
        self.arrivals_per_s = pool.arrivals_per_s
        self.queued = self.served = self.forwarded = self.revenue = 0.0

    def serve(self, seconds: float, busy: float, level: float) -> None:
        """With `busy` of the `level` servers that would work if nothing were sold."""
        rate = busy * self._per_server_s
        waiting = self.queued + self.arrivals_per_s * seconds
        served = lesser(waiting, rate * seconds)
        self.queued = lesser(waiting - served, rate * self._deadline_s)
        self.served += served
        self.forwarded += waiting - served - self.queued
        self.revenue += served * self._revenue_per_request(busy, level)

    def _revenue_per_request(self, busy: float, level: float) -> float:
        """The mean over the busy servers. The cheapest tier is the first to be shed."""
        if len(self._dearest_first) == 1 or busy <= 0:
            return self._dearest_first[0].revenue_per_request
        total = 0.0
        left = busy
        level = greater(level, busy)
        for tier in self._dearest_first:
            servers = lesser(left, tier.share * level)
            total += servers * tier.revenue_per_request
            left -= servers
        return total / busy
