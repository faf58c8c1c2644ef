"""The field as one object with no I/O: dispatch and the time go in, readings come out.

Turbines report each new sample. On the minute, every bus's meter, pool and tenant reports. A pool also reports
whenever its busy servers change. Nothing changes between events, so energy is exact.
"""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..protocols import Packet, Site
from ..protocols.files.trace import Trace
from ..protocols.messages import Dispatch, Message, MeterReading, Route, TenantReading, WindSample
from ..protocols.site.datafiles import tenant_workload
from ..protocols.site.participants import Buyer, Tenant
from .cluster import SimulatedCluster
from .head_power import Minute, Scope, State
from .message_delay import Wire
from .pool import SimulatedPool


class Field:
    """Plays `trace` from `trace_start_s` (by default, `start_s`). `on_minute` is called as each minute ends."""

    def __init__(
        self,
        site: Site,
        trace: Trace,
        start_s: float,
        trace_start_s: float | None = None,
        on_minute: Callable[[Minute], None] = lambda _: None,
    ) -> None:
        self.site, self._trace, self._on_minute = site, trace, on_minute
        self._now_s = self._start_s = self._meters_due_s = start_s
        self._minute_s = start_s // 60 * 60
        lead_s = 0.0 if trace_start_s is None else trace_start_s - start_s
        self._consumers = [*site.buyers, *site.tenants]  # Those with a turbine.
        self._wind_lead_s = [lead_s + consumer.wind_offset_days * 86_400 for consumer in self._consumers]
        self._wind_due_s = [start_s] * len(self._consumers)
        self._contract_kw = np.array([buyer.contract_kw for buyer in site.buyers])
        self._draw_kw, self._drawn_kwh = np.zeros((2, len(self._consumers)))
        bus = {unit.id: unit.bus for unit in site.units}
        self._at = [site.grid.index[bus[unit.id]] for unit in (*self._consumers, *site.pools)]
        self._register_kwh = np.zeros(len(site.grid.buses))
        self._pools = {pool.id: SimulatedPool(pool, site.market.ramp_kw_per_cycle, start_s) for pool in site.pools}
        self._untraded = copy.deepcopy(self._pools)  # The same pools at the same levels, with no market.
        self._cluster = SimulatedCluster(site, start_s)
        self._inbound, self._outbound = Wire(site.simulation, "in"), Wire(site.simulation, "out")
        self._random = np.random.default_rng(abs(site.simulation.seed))
        self._background_kw, self._wander = np.array(site.background_kw), np.zeros(len(site.background_kw))
        self._workloads = {tenant.id: tenant_workload(tenant.workload) for tenant in site.tenants if tenant.workload}
        self._scope = Scope(site.grid)
        self._state = self._observe()

    @property
    def due_s(self) -> float:
        """When the field next does something by itself."""
        own = [self._meters_due_s, self._cluster.due_s, *self._wind_due_s, *(p.due_s for p in self._pools.values())]
        return min(self._inbound.due_s, self._outbound.due_s, *own)

    def advance(self, now_s: float) -> list[Packet[Message]]:
        """Play everything that is due up to and at `now_s`. A dispatch at the instant of a reading shows in it."""
        packets = []
        while (due_s := self.due_s) <= now_s:
            self._hold_until(due_s)
            reports = [report for packet in self._inbound.take(due_s) for report in self._obey(packet)]
            self._outbound.put(reports + self._act(), due_s)
            packets += self._outbound.take(due_s)
        return packets

    def receive(self, packet: Packet[Message], now_s: float) -> None:
        """Take a route or a dispatch. It acts when the field is next advanced past its arrival."""
        if isinstance(packet.body, Route) or (isinstance(packet.body, Dispatch) and packet.address in self._pools):
            self._inbound.put([packet], max(now_s, self._now_s))

    def finish(self, now_s: float) -> list[Packet[Message]]:
        """End the run: the last minute's row, whole or not, and closing readings."""
        packets = self.advance(math.nextafter(now_s, 0))
        self._hold_until(now_s)
        if self._now_s > max(self._minute_s, self._start_s):
            self._on_minute(self._scope.end_minute(self._minute_s))
        return packets + self._outbound.take(math.inf) + self._readings()

    def summary(self) -> dict[str, Any]:
        scope = self._scope
        return {
            **scope.by_minute.summary(),
            "residual_fluctuation_time_weighted": scope.by_time.residual,
            "shortage_kwh": round(scope.shortage_kwh, 4),
            "reduction_kwh": round(sum(pool.reduction_kwh for pool in self._pools.values()), 4),
            "pools": {name: self._pool_summary(pool) for name, pool in self._pools.items()},
        }

    def _pool_summary(self, pool: SimulatedPool) -> dict[str, float]:
        figures = {
            "reduction_kwh": pool.reduction_kwh,
            "market_revenue": pool.market_revenue,
            "revenue": pool.revenue,
            "profit": pool.profit,
            "profit_without_market": self._untraded[pool.pool.id].profit,
            "served_requests": pool.served,
            "forwarded_requests": pool.forwarded,
        }
        return {name: round(value, 4) for name, value in figures.items()}

    def _hold_until(self, now_s: float) -> None:
        if (seconds := now_s - self._now_s) <= 0:
            return
        self._now_s = now_s
        self._scope.hold(self._state, seconds)
        self._register_kwh += self._state.load_kw * (seconds / 3600)
        self._drawn_kwh += self._draw_kw * (seconds / 3600)
        for pool, untraded in zip(self._pools.values(), self._untraded.values(), strict=True):
            untraded.busy = untraded.level = pool.level
            pool.run_until(now_s)
            untraded.run_until(now_s)
        if now_s >= self._minute_s + 60:
            self._on_minute(self._scope.end_minute(self._minute_s))
            self._minute_s += 60

    def _obey(self, packet: Packet[Message]) -> list[Packet[Message]]:
        if isinstance(packet.body, Route):
            self._cluster.receive(packet.address, packet.body, self._now_s)
        elif isinstance(packet.body, Dispatch):
            pool = self._pools[packet.address]
            before = pool.busy, pool.level
            pool.obey(packet.body)
            if (pool.busy, pool.level) != before:
                return [Packet(packet.address, pool.report())]
        return []

    def _act(self) -> list[Packet[Message]]:
        now_s, packets, is_kw = self._now_s, [], self._trace.unit == "kW"
        on_the_minute = self._meters_due_s <= now_s
        for index, consumer in enumerate(self._consumers):
            if on_the_minute or self._wind_due_s[index] <= now_s:
                wind, next_s = self._trace.at(now_s + self._wind_lead_s[index])
                self._wind_due_s[index] = next_s - self._wind_lead_s[index]
                if isinstance(consumer, Buyer):
                    wind_kw = max(0.0, wind) if is_kw else consumer.wind_kw(wind)
                    self._draw_kw[index] = max(0.0, self.site.load_kw[consumer.id] - wind_kw)
                    sample = WindSample(ts=now_s, p_kw=wind_kw) if is_kw else WindSample(ts=now_s, speed_m_s=wind)
                    packets.append(Packet(consumer.id, sample))
                else:
                    self._draw_kw[index] = consumer.net_kw(self._arrivals_per_s(consumer), wind, is_kw)
        if self._cluster.due_s <= now_s:
            packets += self._cluster.act(now_s)
            for name, pool in self.site.pool_of.items():
                for pools in (self._pools, self._untraded):
                    pools[pool.id].follow(self._cluster.route(name, now_s))
        for name, pool in self._pools.items():
            if pool.due_s <= now_s:
                pool.recover()
                packets.append(Packet(name, pool.report()))
        if on_the_minute and (swing := self.site.simulation.background_swing):
            # Each bus wanders by itself, and forgets in about half an hour.
            self._wander = 0.97 * self._wander + math.sqrt(1 - 0.97**2) * self._random.standard_normal(
                len(self._wander)
            )
            self._background_kw = self.site.background_kw * (1 + swing * self._wander).clip(min=0)
        self._state = self._observe()
        if on_the_minute:
            self._meters_due_s = self._minute_s + 60
            packets += self._readings()
        return packets

    def _readings(self) -> list[Packet[Message]]:
        noise = self.site.simulation.meter_noise * self._random.standard_normal(len(self._register_kwh))
        meters = zip(
            self.site.grid.buses,
            (self._state.load_kw * (1 + noise)).round(6).tolist(),
            self.site.grid.load_kvar,
            self._register_kwh.round(6).tolist(),
            strict=True,
        )
        reports: list[Packet[Message]] = [Packet(name, pool.report()) for name, pool in self._pools.items()]
        reports += self._cluster.reports(self._now_s)
        for consumer, kw, kwh in zip(self._consumers, self._draw_kw.round(6), self._drawn_kwh.round(6), strict=True):
            if isinstance(consumer, Tenant):
                reports.append(Packet(consumer.id, TenantReading(ts=self._now_s, p_kw=kw, energy_kwh=kwh)))
        return reports + [
            Packet(str(bus), MeterReading(ts=self._now_s, p_kw=kw, q_kvar=kvar, energy_kwh=kwh))
            for bus, kw, kvar, kwh in meters
        ]

    def _observe(self) -> State:
        def by_bus(pool_kw: list[float]) -> np.ndarray:
            return np.bincount(self._at, [*self._draw_kw, *pool_kw], len(self._register_kwh)) + self._background_kw

        pools = self._pools.values()
        return State(
            load_kw=by_bus([pool.p_kw for pool in pools]),
            baseline_load_kw=by_bus([pool.p_kw + pool.reduction_kw for pool in pools]),
            shortage_kw=float((self._draw_kw[: len(self._contract_kw)] - self._contract_kw).clip(min=0).sum()),
            reduction_kw=sum(pool.reduction_kw for pool in pools),
            busy_servers=sum(pool.busy for pool in pools),
        )

    def _arrivals_per_s(self, tenant: Tenant) -> float:
        hours = self._now_s / 3600 - tenant.peak_hour_utc
        share = tenant.utilisation + tenant.daily_swing * math.cos(math.tau * hours / 24)
        if workload := self._workloads.get(tenant.id):
            share, _ = workload.at(workload.start_s + self._now_s - self._start_s)
        return min(max(share, 0.0), 1.0) * tenant.model.capacity_per_s
