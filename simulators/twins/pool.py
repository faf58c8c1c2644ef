"""A server pool that obeys dispatch, and goes back to full service when its command runs out."""

import math

import numpy as np

from ...market.bounds import lesser, within
from ...market.positions import lots_per_cycle
from ...protocols import Packet, Site
from ...protocols.clock import time_of
from ...protocols.messages import Dispatch, PoolReport, Route, millionths
from ...protocols.site.participants import Pool
from ...protocols.trusted import maker_of
from ..agenda import Packets
from ..signals import Response, next_tick
from .base import REPORT_HZ, Columns, Dispatched, rounded
from .pool_model import PoolModel, SetPoint, drawn_kw
from .requests import Requests

_report = maker_of(PoolReport)


class SimulatedPool(Dispatched):
    """Money and requests are totals since `start_s`. A pool that answers at once reports each change, and any other
    reports at a steady rate."""

    def __init__(self, pool: Pool, site: Site, start_s: float, model: PoolModel | None = None) -> None:
        super().__init__(pool.id, site.grid.index[pool.bus])
        self.pool = pool
        self._model = model
        self._most_kw = site.most_kw[f"pool/{pool.id}"]
        self._kw_per_server = pool.model.kw_per_server
        self._idle_kw = pool.model.power_kw(0)
        self._servers = pool.servers
        self._gain = pool.true_gain
        self._energy_per_mwh = pool.energy_price_per_mwh
        self._ramp_servers = int(lots_per_cycle(site.market.ramp_kw_per_cycle, self._kw_per_server))
        # `_level` is the servers that would be busy with nothing sold. With no command, it returns to `_resting`.
        self._told_busy = self._level = self._resting = pool.full_service

        lag_s = pool.response_s if pool.true_response_s is None else pool.true_response_s
        self._told = Response(pool.full_kw, start_s)
        self._draw = Response(pool.full_kw, start_s, 0.0 if model else lag_s)
        self._untraded_draw = Response(pool.full_kw, start_s, self._draw.lag_s)
        self.responses = [self._told, self._draw, self._untraded_draw]
        self._model_offset_kw = 0.0

        report_hz = pool.report_hz or (REPORT_HZ if lag_s or model else None)
        self._report_period_s = 1 / report_hz if report_hz else None
        self.reports_steadily = bool(report_hz)
        self.due_s = self._report_due_s = start_s if report_hz else math.inf

        self.requests = Requests(pool)
        self._untraded_requests = Requests(pool)
        self._energy_kwh = self.reduction_kwh = self.market_revenue = self._travel_kw = 0.0
        self._now_s = start_s

    def obey(self, command: Dispatch, now_s: float) -> Packets:
        self.run_until(now_s)
        busy, reduction_kw = command.busy_servers, command.reduction_kw
        if busy is None or not self._accept(command, now_s):
            return []
        busy = lesser(busy, self._servers)
        if reduction_kw is None:
            level = max(busy, self._resting)
        else:
            level = lesser(busy + round(reduction_kw / self._kw_per_server), self._servers)
        changed = (busy, level) != (self._told_busy, self._level)
        if changed or self._model:
            self._tell(busy, level, now_s)
        self.due_s = lesser(self._expires_s, self._report_due_s)
        return [self.report(now_s)] if changed and not self.reports_steadily else []

    def follow(self, route: Route | None, now_s: float) -> None:
        """An event sets the arrivals. Dispatch moves the servers, or the pool itself if there is none."""
        self.run_until(now_s)
        arrivals_per_s = sum(route.requests_per_s) if route else self.pool.arrivals_per_s
        self.requests.arrivals_per_s = self._untraded_requests.arrivals_per_s = arrivals_per_s
        self._resting = self.pool.busy_with(arrivals_per_s)
        if self._command is None and self._told_busy != self._resting:
            self.due_s = self._expires_s = min(self._expires_s, now_s)

    def act(self, now_s: float) -> Packets:
        self.run_until(now_s)
        reporting = not self.reports_steadily
        if self._expires_s <= now_s:
            self._ramp_back(now_s)
        elif self._model:
            self._ask_model(self._model, now_s)
        if self._report_period_s and self._report_due_s <= now_s:
            self._report_due_s = next_tick(now_s, self._report_period_s)
            reporting = True
        self.due_s = lesser(self._expires_s, self._report_due_s)
        return [self.report(now_s)] if reporting else []

    def _ramp_back(self, now_s: float) -> None:
        """One cycle of it, unpaid."""
        self._command = None
        busy = self._told_busy + min(max(self._resting - self._told_busy, -self._ramp_servers), self._ramp_servers)
        self._tell(busy, max(busy, self._resting), now_s)
        self._expires_s = now_s + time_of(1) if busy != self._resting else math.inf

    def _tell(self, busy: int, level: int, now_s: float) -> None:
        self._travel_kw += abs(busy - self._told_busy) * self._kw_per_server
        self._told_busy = busy
        self._level = level
        self._told.aim(now_s, self._kw_of(busy))
        if self._model:
            self._ask_model(self._model, now_s)
        else:
            truly_busy = level - self._gain * (level - busy)
            self._draw.aim(now_s, self._kw_of(within(truly_busy, 0, self._servers)))
            self._untraded_draw.aim(now_s, self._kw_of(level))

    def _ask_model(self, model: PoolModel, now_s: float) -> None:
        reduction_kw = round((self._level - self._told_busy) * self._kw_per_server, 6)
        set_point = SetPoint(self._told_busy, round(self._told.target, 6), reduction_kw)
        self._draw.aim(now_s, drawn_kw(model, self.id, self._most_kw, set_point, now_s))
        # A model cannot also be asked about a run with no market. What it drew until it was first moved stands in.
        if not self._travel_kw:
            self._model_offset_kw = self._draw.target - self._kw_of(self._level)
        self._untraded_draw.aim(now_s, self._kw_of(self._level) + self._model_offset_kw)

    def _kw_of(self, busy: float) -> float:
        return self._idle_kw + busy * self._kw_per_server

    def busy_at(self, kw: float) -> float:
        """The servers that are busy at this draw."""
        busy = (kw - self._model_offset_kw - self._idle_kw) / self._kw_per_server
        return within(busy, 0.0, self._servers)

    def run_until(self, now_s: float) -> None:
        if (seconds := now_s - self._now_s) <= 0:
            return
        kw = self._draw.mean(self._now_s, now_s)
        untraded_kw = self._untraded_draw.mean(self._now_s, now_s)
        self._now_s = now_s
        level = self.busy_at(untraded_kw)
        self.requests.serve(seconds, self.busy_at(kw), level)
        self._untraded_requests.serve(seconds, level, level)
        self._energy_kwh += kw * seconds / 3600
        self.reduction_kwh += (untraded_kw - kw) * seconds / 3600
        if (command := self._command) is not None:
            sold_kw = untraded_kw - kw if command.position_kw is None else command.position_kw
            self.market_revenue += sold_kw * seconds / 3600 * command.price_per_mwh / 1000

    def report(self, now_s: float) -> Packet[PoolReport]:
        self.run_until(now_s)
        kw = self._draw.at(now_s)
        revenue = self.requests.revenue + self.market_revenue
        fields = {
            "ts": now_s,
            "busy_servers": millionths(self.busy_at(kw)),
            "p_kw": millionths(kw),
            "revenue": millionths(revenue),
            "profit": millionths(revenue - self._cost_of(self._energy_kwh)),
            "forwarded_requests": float(round(self.requests.forwarded)),
        }
        return Packet(self.id, _report(fields))

    def _cost_of(self, kwh: float) -> float:
        return kwh / 1000 * self._energy_per_mwh

    def added_kw(self, now_s: float) -> float:
        return self._draw.at(now_s)

    def added(self, starts_s: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        return self._draw.means(starts_s, seconds)

    def added_with_no_market(self, starts_s: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        return self._untraded_draw.means(starts_s, seconds)

    def columns(self, starts_s: np.ndarray, seconds: np.ndarray) -> Columns:
        return {f"{self.id}_told_kw": self._told.means(starts_s, seconds)}

    def summary(self) -> dict[str, float]:
        revenue = self.requests.revenue + self.market_revenue
        untraded_kwh = self._energy_kwh + self.reduction_kwh
        return rounded(
            {
                "reduction_kwh": self.reduction_kwh,
                "market_revenue": self.market_revenue,
                "revenue": revenue,
                "profit": revenue - self._cost_of(self._energy_kwh),
                "profit_without_market": self._untraded_requests.revenue - self._cost_of(untraded_kwh),
                "served_requests": self.requests.served,
                "forwarded_requests": self.requests.forwarded,
                "command_travel_kw": self._travel_kw,
            }
        )
