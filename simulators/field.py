"""The field as one object with no I/O: dispatch and the time go in, readings come out."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..market.bounds import greater, lesser
from ..protocols import InputError, Packet, Site
from ..protocols.files.trace import Trace
from ..protocols.messages import Dispatch, Message, Route
from ..settlement import OPERATOR
from .agenda import Actor, Agenda, Packets
from .head_power import Minute, Totals
from .message_delay import Outbox, Wire
from .meters import Meters
from .plant import Plant, PowerFlow
from .recorder import Recorder, Series
from .twins.base import Columns
from .twins.cluster import SimulatedCluster
from .twins.operator import HeadMeter
from .twins.pool_model import PoolModel
from .weather.sources import Run

_LEAST_STEP_S = 0.001


class _OnTheMinute:
    """Sends these reports at the start, and on every minute."""

    def __init__(self, start_s: float, reports: Callable[[float], Packets]) -> None:
        self.due_s = start_s
        self._reports = reports

    def act(self, now_s: float) -> Packets:
        self.due_s = now_s // 60 * 60 + 60
        return self._reports(now_s)


class Field:
    """Plays `trace` from `trace_start_s` (by default, `start_s`). `on_minute` is called as each minute ends.

    `winds` gives turbines their own traces, on the same time axis. `pools` puts the user's models in place of the
    simulated pools' response. `on_series` is given chunks of the state at every `step_s`. Raises InputError.
    """

    def __init__(
        self,
        site: Site,
        trace: Trace,
        start_s: float,
        trace_start_s: float | None = None,
        on_minute: Callable[[Minute], None] = lambda _: None,
        *,
        winds: Mapping[str, Trace] | None = None,
        pools: Mapping[str, PoolModel] | None = None,
        step_s: float | None = None,
        on_series: Callable[[Columns], None] | None = None,
    ) -> None:
        if step_s is not None and not _LEAST_STEP_S <= step_s < math.inf:
            raise InputError(f"the step of the series is {step_s:g} s. Give one of at least 1 ms")
        self.site = site
        self._on_minute = on_minute
        self._now_s = self._start_s = start_s
        self._minute_s = start_s // 60 * 60
        run = Run(trace, winds or {}, start_s, start_s if trace_start_s is None else trace_start_s)
        random = np.random.default_rng(abs(site.simulation.seed))
        self._plant = plant = Plant(site, run, pools or {}, random)
        self._dispatched = {twin.id: twin for twin in plant.dispatched}
        series = Series(plant, start_s, step_s, on_series) if step_s and on_series else None
        self._recorder = Recorder(plant, start_s, series)
        self._flow = PowerFlow(site)  # For the power flows that a reading waits for.
        self._meters = Meters(plant, self._flow, self._recorder, start_s, random)
        self._cluster = SimulatedCluster(site, start_s, self._follow_routes)
        self._inbound = Wire(site.simulation, "in")
        self._outbound = Wire(site.simulation, "out")
        self._targets = Outbox()  # The yardstick for the figures is neither delayed nor lost.

        # Meters come last, so that they see all that happens at their instant.
        actors: list[Actor] = [*plant.buyers, self._cluster, *plant.pools, *plant.batteries]
        actors += [_OnTheMinute(start_s, self._minute_reports), self._meters]
        if head_meter := HeadMeter.of(site, start_s, self._head_kw):
            actors.append(head_meter)
        self._agenda = Agenda(actors)
        self._due_s = start_s

    @property
    def due_s(self) -> float:
        """When the field next does something by itself."""
        return self._due_s

    def advance(self, now_s: float) -> Packets:
        """Play everything that is due up to and at `now_s`. A dispatch at the instant of a reading shows in it."""
        packets = []
        while self._due_s <= now_s:
            packets += self._play(self._due_s)
            self._due_s = min(self._agenda.next_due_s(), self._inbound.due_s, self._outbound.due_s, self._targets.due_s)
        return packets

    def receive(self, packet: Packet[Message], now_s: float) -> None:
        """Take a route or a dispatch. It acts when the field is next advanced past its arrival."""
        kind = type(packet.body)
        if kind is Route or (kind is Dispatch and packet.address in self._dispatched):
            self._inbound.put(packet, greater(now_s, self._now_s))
            self._due_s = lesser(self._due_s, self._inbound.due_s)
        elif kind is Dispatch and packet.address == OPERATOR:
            self._targets.put(packet, greater(now_s, self._now_s))
            self._due_s = lesser(self._due_s, self._targets.due_s)

    def finish(self, now_s: float) -> Packets:
        """End the run: the last minute's row, whole or not, and closing readings."""
        packets = self.advance(math.nextafter(now_s, 0))
        self._now_s = now_s = max(now_s, self._now_s)
        if now_s > max(self._minute_s, self._start_s):
            self._end_minute()
        packets += self._outbound.take(math.inf)
        packets += [twin.report(now_s) for twin in (*self._plant.pools, *self._plant.batteries)]
        return packets + self._cluster.reports(now_s) + self._meters.close(now_s)

    def summary(self) -> dict[str, Any]:
        plant = self._plant
        recorder = self._recorder
        summary = {
            **recorder.by_minute.summary(),
            "residual_fluctuation_time_weighted": recorder.figures.by_time.residual,
            "by_time": recorder.figures.by_time.summary(),
            **recorder.figures.summary(),
            "shortage_kwh": round(recorder.shortage_kwh, 4),
            "reduction_kwh": round(sum(pool.reduction_kwh for pool in plant.pools), 4),
            "pools": {pool.id: pool.summary() for pool in plant.pools},
        }
        if plant.batteries:
            summary["batteries"] = {battery.id: battery.summary() for battery in plant.batteries}
        if plant.exporters:
            summary["exporters"] = {buyer.id: buyer.summary() for buyer in plant.exporters}
        return summary

    def totals(self) -> Totals:
        """Up to the minute that has just ended, when `on_minute` calls it."""
        plant = self._plant
        by_time = self._recorder.figures.by_time
        extra_kwh = {tenant.id: 0.0 for tenant in plant.tenants}
        extra_kwh |= {pool.id: -pool.reduction_kwh for pool in plant.pools}
        extra_kwh |= {battery.id: battery.charged_kwh - battery.discharged_kwh for battery in plant.batteries}
        by_voltage_kwh = self._recorder.by_voltage_kwh.tolist()
        for buyer in plant.buyers:
            extra_kwh[buyer.id] = buyer.curtailed_kwh + plant.share_of_bus[buyer.id] * by_voltage_kwh[buyer.bus]
        return Totals(
            seconds=float(by_time.weight),
            mean_kw=by_time.mean_kw,
            std_kw=by_time.std_kw,
            reduction_kwh=sum(pool.reduction_kwh for pool in plant.pools),
            market_revenue=sum(pool.market_revenue for pool in plant.pools),
            extra_kwh=extra_kwh,
        )

    @property
    def last_minute(self) -> Columns | None:
        """A row for each state, from its `time`: the head, the target, and what pools and batteries were told and
        did."""
        return self._recorder.last_minute

    @property
    def worst_minute(self) -> Columns | None:
        """As `last_minute`, for the one that was furthest from the target, or with no target the least steady."""
        return self._recorder.worst_minute

    def _play(self, now_s: float) -> Packets:
        self._now_s = now_s
        if now_s >= self._minute_s + 60:
            self._end_minute()
            self._plant.plan(now_s, self._minute_s + 60)
            for buyer in self._plant.buyers:
                self._agenda.update(buyer)
        packets: Packets = []
        if self._inbound.due_s <= now_s:
            for packet in self._inbound.take(now_s):
                packets += self._obey(packet, now_s)
        if self._targets.due_s <= now_s:
            for _, body in self._targets.take(now_s):
                assert type(body) is Dispatch
                self._plant.operator.obey(body, now_s)
        return self._outbound.carry(packets + self._agenda.act(now_s), now_s)

    def _end_minute(self) -> None:
        minute = self._recorder.end_minute(self._minute_s, self._now_s)
        self._minute_s += 60
        self._on_minute(minute)

    def _obey(self, packet: Packet[Any], now_s: float) -> Packets:
        if type(packet.body) is Route:
            self._cluster.receive(packet.address, packet.body, now_s)
            self._agenda.update(self._cluster)
            return []
        twin = self._dispatched[packet.address]
        reports = twin.obey(packet.body, now_s)
        self._agenda.update(twin)
        return reports

    def _follow_routes(self, now_s: float) -> None:
        site_of = {pool.id: name for name, pool in self.site.pool_of.items()}
        for pool in self._plant.pools:
            if pool.id in site_of:
                pool.follow(self._cluster.route(site_of[pool.id], now_s), now_s)
                self._agenda.update(pool)

    def _minute_reports(self, now_s: float) -> Packets:
        reports: Packets = [pool.report(now_s) for pool in self._plant.pools if not pool.reports_steadily]
        return reports + self._cluster.reports(now_s)

    def _head_kw(self, now_s: float) -> float:
        return float(self._flow.solve(self._plant.now(now_s)).head_kw[0])
