"""A pool of servers, which sells the power that it saves by idling them."""

import math
from collections.abc import Sequence
from typing import Any

from ....market.positions import lots_per_cycle
from ....protocols import Site
from ....protocols.clock import time_of
from ....protocols.messages import Dispatch, PoolReport, millionths
from ....protocols.site import participants as described
from ..book import NEVER, Leg, Step
from ..feedback.lead import Lead
from ..observing.draws import Device
from .base import Context, Trader
from .delivery import FOLLOW_S, Delivery


class Pool(Trader):
    """Its level is the servers that are busy before it sells any. A demand-response event moves that.

    On a site with an operator, or with a `response_s`, its command is led and corrected. Otherwise the command is the
    position.
    """

    def __init__(self, site: Site, unit: int, settings: described.Pool) -> None:
        super().__init__(site, unit)
        self._settings, self._model = settings, settings.model
        self._kw_per_server = settings.model.kw_per_server
        self._topic = f"pool/{self.id}"
        self.draw = self._meter = Device(unit, settings.full_kw, self._topic, dispatched=True)
        self.legs = [Leg(unit, self.bus, "lower", self._kw_per_server)]
        self._ramp_servers = int(lots_per_cycle(site.market.ramp_kw_per_cycle, self._kw_per_server))
        self._level = self._wanted_level = settings.full_service
        self._sold_before = 0
        self._cluster_site = next((name for name, pool in site.pool_of.items() if pool.id == self.id), None)
        self._report: tuple[float, PoolReport] | None = None
        self._admitted = not site.market.require_reports  # Trusted, or seen to follow.
        self._lead = None
        if settings.response_s or site.operator.trades:
            self._lead = Lead(settings.response_s, self._ramp_servers * self._kw_per_server, self._kw_per_server)
        self.active = bool(self._lead or self._cluster_site)

    def join(self, context: Context, slots: list[int]) -> None:
        self._delivery = Delivery(FOLLOW_S * context.time_scale, least_margin=2.0, share=0.15 if self._lead else 0.05)
        context.holdings.command[slots[0]] = self._level
        super().join(context, slots)

    def receive(self, body: Any, ts: float) -> None:
        if type(body) is not PoolReport:
            return
        observer = self.context.observer
        kw = body.p_kw
        observer.report(self._meter, ts, kw)
        if self._report and ts < self._report[0]:
            return
        self._report = ts, body
        if self._lead:
            self._lead.reported(ts, self._model.power_kw(self._level) - kw)
            self._delivery.follow_s = FOLLOW_S * self.context.time_scale + 3 * self._lead.response.settling_s
            self._delivery.reported(ts, (kw - self._model.power_kw(0)) / self._kw_per_server)
        else:
            self._delivery.reported(ts, body.busy_servers)
        self._admitted = self._delivery.follows
        observer.changed.add(self.unit)

    def prepare(self, cycle: int) -> bool:
        """The slice ends where an event's level starts or ends, so that what was sold within it is known exactly."""
        if self._cluster_site is None:
            return False
        route = self.context.routes.in_force(self._cluster_site, cycle)
        before = self._wanted_level
        self._wanted_level = self._settings.full_service
        if route:
            self._wanted_level = self._settings.busy_with(sum(route.requests_per_s))
        if not self.context.speaking:  # The pool follows its route by itself.
            self._set_level(self._wanted_level)
        self.offer()
        return self._wanted_level != before

    def offer(self) -> None:
        """What an event is about to take away is not for sale, and nor is what it has yet to bring."""
        for_sale_kw = min(self._level, self._wanted_level) * self._kw_per_server
        if not self._admitted or self.context.observer.freshness.is_stale(self._topic):
            for_sale_kw = 0.0
        elif self._lead:
            for_sale_kw *= self._lead.reach
        self.context.book.set_available(self.slots[0], for_sale_kw)

    def place_built_in(self) -> None:
        *cheaper, dearest = self._settings.shedding_order
        steps = [Step(tier.bid_per_mwh, tier.share * self._settings.flexible_kw) for tier in cheaper]
        self.context.book.place(self.slots[0], [*steps, Step(dearest.bid_per_mwh)])

    def follow(self, cycle: int) -> None:
        holdings = self.context.holdings
        slot = self.slots[0]
        position_kw = holdings.kw[slot]
        self.due = NEVER
        if self._cluster_site:
            self._move_level(cycle, round(position_kw / self._kw_per_server))
        if lead := self._lead:
            most_kw = self._level * self._kw_per_server
            lead.follow(cycle, position_kw, holdings.price_per_mwh[slot], 0.0, most_kw, self.context.halted)
            holdings.kw[slot] = lead.paid_kw
            holdings.price_per_mwh[slot] = lead.paid_per_mwh
            holdings.command[slot] = self._level - round(lead.command_kw / self._kw_per_server)
            if lead.due < self.due:
                self.due = lead.due

    def dispatch(self, fields: dict[str, Any]) -> None:
        kw, fields["price_per_mwh"] = self.context.holdings.told(self.slots[0])
        if lead := self._lead:
            sold = round(lead.position_kw / self._kw_per_server)
            fields["position_kw"] = kw
            fields["reduction_kw"] = millionths(lead.command_kw)
            fields["busy_servers"] = self._level - round(lead.command_kw / self._kw_per_server)
        else:
            sold = round(kw / self._kw_per_server)
            fields["reduction_kw"] = kw
            fields["busy_servers"] = self._level - sold
        fields["verified"] = self._report is not None
        self._delivery.ordered(fields["ts"], self._level - sold, sold)
        if self._report is None:
            self.context.observer.assume(self._meter, fields["ts"], self._model.power_kw(self._level - sold))

    def resume(self, now_s: float, order: Dispatch | None) -> list[tuple[float, float]]:
        """As last reported or ordered, unless that has run out."""
        held_kw = 0.0
        price = self._settings.bid_per_mwh
        since_s = now_s - self.site.market.valid_for_s * self.context.time_scale
        if order:
            held_kw = (order.reduction_kw if order.position_kw is None else order.position_kw) or 0.0
            price = order.price_per_mwh
            since_s = time_of(order.cycle)  # A report from before the order says less than the order.
        if self._report and self._report[0] >= since_s:
            held_kw = max(0, round(self._level - self._report[1].busy_servers)) * self._kw_per_server
        self._sold_before = round(held_kw / self._kw_per_server)
        if self._lead:
            self._lead.start_at(now_s, held_kw, price)
        return [(held_kw, price)]

    def fall_silent(self, now_s: float) -> None:
        self._delivery.forget()
        self.due = NEVER

    def rely_on_storage(self, cushion_kw: float) -> None:
        if self._lead:
            self._lead.cushion_kw = cushion_kw

    def moved_kw(self, times_s: Sequence[float]) -> list[float]:
        if self._lead:
            return self._lead.response.measured_kw(times_s)
        return [self._model.power_kw(self._level) - self._meter.kw_at(ts) for ts in times_s]

    @property
    def is_tracked(self) -> bool:
        return self._lead is None or self._lead.response.is_tracked

    @property
    def is_commanded(self) -> bool:
        return bool(self._lead and self._lead.command_kw)

    @property
    def follows(self) -> bool:
        return self._delivery.follows

    @property
    def busy_servers(self) -> float:
        observer = self.context.observer
        shed_kw = observer.untraded_kw[self.unit] - observer.draw_kw[self.unit]
        return self._level - shed_kw / self._kw_per_server

    @property
    def response_s(self) -> float:
        return self._settings.response_s

    def _move_level(self, cycle: int, sold: int) -> None:
        """With what the position's step leaves of the ramp, and never below the servers that are sold."""
        room = max(0, self._ramp_servers - abs(sold - self._sold_before))
        self._sold_before = sold
        if self._level != self._wanted_level:
            gap = self._wanted_level - self._level
            self._set_level(max(self._level + int(math.copysign(min(abs(gap), room), gap)), sold))
        if self._level != self._wanted_level:
            self.due = cycle + 1

    def _set_level(self, level: int) -> None:
        """An event's retailer answers for what it adds to the usual draw, so the contract moves too."""
        context = self.context
        self._level = level
        context.holdings.command[self.slots[0]] = level
        context.shift_kw[self.unit] = shift_kw = (level - self._settings.full_service) * self._kw_per_server
        context.observer.untraded_kw[self.unit] = self._settings.full_kw + shift_kw
        context.observer.redrawn.add(self.unit)
