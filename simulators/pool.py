"""A server pool that obeys dispatch, and goes back to full service when its command runs out.

Requests arrive at a steady rate and are served first come, first served. The queue is a fluid: at thousands of
requests a second, single ones do not show. One whose wait would pass the deadline is forwarded, and earns nothing.
"""

import math

from ..market.positions import lots_per_cycle
from ..protocols.clock import time_of
from ..protocols.messages import Dispatch, PoolReport, Route
from ..protocols.site.participants import Pool


class SimulatedPool:
    """Money and requests are totals since `start_s`. `due_s` is when it next acts by itself."""

    def __init__(self, pool: Pool, ramp_kw_per_cycle: float, start_s: float) -> None:
        self.pool = pool
        # `level` is the servers that would be busy with nothing sold. With no command, it returns to `_resting`.
        self.busy = self.level = self._resting = pool.full_service
        self._arrivals_per_s = pool.arrivals_per_s
        self.due_s = math.inf
        self.queued = self.served = self.forwarded = 0.0
        self.energy_kwh = self.reduction_kwh = self.market_revenue = 0.0
        self._ramp_servers = int(lots_per_cycle(ramp_kw_per_cycle, pool.model.kw_per_server))
        self._command: Dispatch | None = None
        self._now_s = start_s

    @property
    def p_kw(self) -> float:
        return self.pool.model.power_kw(self.busy)

    @property
    def reduction_kw(self) -> float:
        return (self.level - self.busy) * self.pool.model.kw_per_server

    @property
    def revenue(self) -> float:
        return self.served * self.pool.revenue_per_request + self.market_revenue

    @property
    def profit(self) -> float:
        return self.revenue - self.energy_kwh / 1000 * self.pool.energy_price_per_mwh

    def obey(self, command: Dispatch) -> None:
        """Validity counts from arrival. A command that a broker held for half as long is ignored."""
        if command.ts is not None and command.ts + command.valid_for_s / 2 < self._now_s:
            return
        if command.busy_servers is None or (self._command and command.cycle < self._command.cycle):
            return
        self._command = command
        self.busy = min(command.busy_servers, self.pool.servers)
        sold = None if command.reduction_kw is None else round(command.reduction_kw / self.pool.model.kw_per_server)
        self.level = max(self.busy, self._resting) if sold is None else min(self.busy + sold, self.pool.servers)
        self.due_s = self._now_s + command.valid_for_s

    def follow(self, route: Route | None) -> None:
        """An event sets the arrivals. Dispatch moves the servers, or the pool itself if there is none."""
        self._arrivals_per_s = sum(route.requests_per_s) if route else self.pool.arrivals_per_s
        self._resting = self.pool.busy_with(self._arrivals_per_s)
        if self._command is None and self.busy != self._resting:
            self.due_s = min(self.due_s, self._now_s)

    def recover(self) -> None:
        """At `due_s`: one cycle of the ramp back, unpaid."""
        self._command = None
        self.busy += min(max(self._resting - self.busy, -self._ramp_servers), self._ramp_servers)
        self.level = max(self.busy, self._resting)
        self.due_s = self.due_s + time_of(1) if self.busy != self._resting else math.inf

    def run_until(self, now_s: float) -> None:
        seconds, self._now_s = now_s - self._now_s, now_s
        rate = self.busy * self.pool.requests_per_server_s
        waiting = self.queued + self._arrivals_per_s * seconds
        served = min(waiting, rate * seconds)
        self.queued = min(waiting - served, rate * self.pool.deadline_s)
        self.served += served
        self.forwarded += waiting - served - self.queued
        self.energy_kwh += self.p_kw * seconds / 3600
        self.reduction_kwh += self.reduction_kw * seconds / 3600
        if self._command:
            self.market_revenue += self.reduction_kw * seconds / 3600 * self._command.price_per_mwh / 1000

    def report(self) -> PoolReport:
        return PoolReport(
            ts=self._now_s,
            busy_servers=self.busy,
            p_kw=round(self.p_kw, 6),
            revenue=round(self.revenue, 6),
            profit=round(self.profit, 6),
            forwarded_requests=round(self.forwarded),
        )
