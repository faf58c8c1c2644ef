"""A battery, which sells discharge and buys charge. In its messages charging is positive; inside, lowering is."""

import math
from collections.abc import Sequence
from typing import Any

from ....market.battery import steering_per_mwh
from ....market.bounds import greater, lesser, within
from ....protocols import Site
from ....protocols.clock import CYCLES_PER_S, time_of
from ....protocols.messages import BatteryReport, Bid, Dispatch, millionths
from ....protocols.site import participants as described
from ..book import NEVER, Leg, Step
from ..feedback.lead import Lead
from ..observing.draws import Device
from .base import Context, Trader, buying, selling
from .delivery import FOLLOW_S, Delivery

_OFFER_CYCLES = 5 * CYCLES_PER_S  # While it moves, its offer follows its charge this often.
_HORIZON_S = 30.0  # It offers no more than it could keep up for this long, and for three time constants more.
_RESERVE = 0.01  # Of its capacity, at each end, for what its reports and its efficiency get wrong.


class Battery(Trader):
    def __init__(self, site: Site, unit: int, settings: described.Battery) -> None:
        super().__init__(site, unit)
        self._settings, self._model = settings, settings.model
        self._topic = f"battery/{self.id}"
        self.draw = self._meter = Device(unit, 0.0, self._topic, dispatched=True)
        self.legs = [Leg(unit, self.bus, "lower"), Leg(unit, self.bus, "raise")]
        self.active = True
        self._capacity_kwh = settings.capacity_kwh
        self._lead = Lead(settings.response_s, site.market.ramp_kw_per_cycle, lot_kw=0.001)
        self._stored_kwh = settings.start_kwh
        self._counted_s = self._reported_s = -math.inf
        self._earned = 0.0  # Beyond its wear and losses, since the daemon started.
        self._admitted = not site.market.require_reports
        self._offer_due = 0
        self._most_out_kw = self._most_in_kw = 0.0

    def join(self, context: Context, slots: list[int]) -> None:
        follow_s = FOLLOW_S * context.time_scale + 3 * self._settings.response_s
        self._delivery = Delivery(follow_s, least_margin=0.02 * self._settings.power_kw, share=0.15)
        super().join(context, slots)

    def receive(self, body: Any, ts: float) -> None:
        if type(body) is not BatteryReport:
            return
        observer = self.context.observer
        kw = body.p_kw
        observer.report(self._meter, ts, kw)
        if ts < self._reported_s:
            return
        stored_kwh = lesser(body.stored_kwh, self._capacity_kwh)
        surprise = abs(stored_kwh - self._stored_kwh) > _RESERVE * self._capacity_kwh
        self._reported_s, self._stored_kwh = ts, stored_kwh
        self._lead.reported(ts, -kw)
        self._delivery.reported(ts, -kw)
        if surprise or self._admitted != self._delivery.follows:
            self._admitted = self._delivery.follows
            observer.changed.add(self.unit)

    def prepare(self, cycle: int) -> bool:
        """Counts its charge between reports, and what it has earned."""
        now_s = time_of(cycle)
        lead = self._lead
        if lead.paid_kw:
            hours = (now_s - greater(self._counted_s, self._reported_s)) / 3600
            stored_kwh = self._stored_kwh + self._model.stored_per_h(-lead.paid_kw) * greater(hours, 0.0)
            self._stored_kwh = within(stored_kwh, 0.0, self._capacity_kwh)
            out_cost, in_cost = self._costs_per_mwh()
            margin_per_mwh = lead.paid_per_mwh - out_cost if lead.paid_kw > 0 else lead.paid_per_mwh + in_cost
            self._earned += lead.paid_kw * margin_per_mwh * (now_s - self._counted_s) / 3.6e6
        self._counted_s = now_s
        if cycle >= self._offer_due:
            self._offer_due = cycle + _OFFER_CYCLES
            self.offer()
        return False

    def offer(self) -> None:
        settings, book = self._settings, self.context.book
        hours = (_HORIZON_S + 3 * settings.response_s) / 3600
        reserve_kwh = _RESERVE * settings.capacity_kwh
        out_kw = (self._stored_kwh - reserve_kwh) * self._model.one_way / hours
        in_kw = (settings.capacity_kwh - reserve_kwh - self._stored_kwh) / self._model.one_way / hours
        self._most_out_kw = min(max(round(out_kw, 1), 0.0), settings.power_kw)
        self._most_in_kw = min(max(round(in_kw, 1), 0.0), settings.power_kw)
        is_in = self._admitted and not self.context.observer.freshness.is_stale(self._topic)
        book.set_available(self.slots[0], self._most_out_kw * self._lead.reach if is_in else 0.0)
        book.set_available(self.slots[1], self._most_in_kw * self._lead.reach if is_in else 0.0)
        if not self.has_own_bid:
            self.place_built_in()

    def place(self, bid: Bid) -> None:
        """It never buys at a price at which it would sell, or it would trade with itself."""
        asks = selling(bid)
        bids = [step for step in buying(bid) if not asks or step[0] < asks[0][0]]
        self.context.book.place(self.slots[0], asks)
        self.context.book.place(self.slots[1], bids)

    def place_built_in(self) -> None:
        """It pays to get back to half full only out of what it has earned, so it is never the worse for trading."""
        out_cost, in_cost = (cost * (1 + self._settings.margin) for cost in self._costs_per_mwh())
        steering = steering_per_mwh(self._stored_kwh / self._settings.capacity_kwh)
        until_next_offer_mwh = self._settings.power_kw * 2 * time_of(_OFFER_CYCLES) / 3.6e6
        affordable = max(self._earned, 0.0) / until_next_offer_mwh
        self.context.book.place(self.slots[0], [Step(round(out_cost + max(steering, -affordable), 2) + 0.01)])
        self.context.book.place(self.slots[1], [Step(round(min(steering, affordable) - in_cost, 2) - 0.01)])

    def follow(self, cycle: int) -> None:
        holdings, lead = self.context.holdings, self._lead
        out_slot, in_slot = self.slots
        position_kw = holdings.kw[out_slot] - holdings.kw[in_slot]
        price = holdings.price_per_mwh[out_slot if position_kw >= 0 else in_slot]
        lead.follow(cycle, position_kw, price, -self._most_in_kw, self._most_out_kw, self.context.halted)
        holdings.kw[out_slot] = greater(lead.paid_kw, 0.0)
        holdings.kw[in_slot] = greater(-lead.paid_kw, 0.0)
        holdings.price_per_mwh[out_slot] = holdings.price_per_mwh[in_slot] = lead.paid_per_mwh
        holdings.command[out_slot] = lead.command_kw
        self.due = min(lead.due, self._offer_due) if lead.paid_kw else lead.due

    def dispatch(self, fields: dict[str, Any]) -> None:
        lead = self._lead
        fields["price_per_mwh"] = millionths(lead.paid_per_mwh)
        fields["p_kw"] = millionths(-lead.command_kw)
        fields["position_kw"] = millionths(-lead.paid_kw)
        fields["verified"] = self._reported_s > -math.inf
        self._delivery.ordered(fields["ts"], lead.position_kw, abs(lead.position_kw))
        if not fields["verified"]:
            self.context.observer.assume(self._meter, fields["ts"], fields["position_kw"])

    def resume(self, now_s: float, order: Dispatch | None) -> list[tuple[float, float]]:
        held_kw = -(order.position_kw or 0.0) if order else 0.0
        price = order.price_per_mwh if order else 0.0
        self._lead.start_at(now_s, held_kw, price)
        return [(max(held_kw, 0.0), price), (max(-held_kw, 0.0), price)]

    def fall_silent(self, now_s: float) -> None:
        self._delivery.forget()
        self._lead.paid_kw = 0.0
        self.due = NEVER

    @property
    def position(self) -> tuple[float, float]:
        return millionths(-self._lead.paid_kw), millionths(self._lead.paid_per_mwh)

    def moved_kw(self, times_s: Sequence[float]) -> list[float]:
        return self._lead.response.measured_kw(times_s)

    @property
    def is_tracked(self) -> bool:
        return self._lead.response.is_tracked

    @property
    def is_commanded(self) -> bool:
        return bool(self._lead.command_kw)

    @property
    def follows(self) -> bool:
        return self._delivery.follows

    @property
    def stored_over_half_kwh(self) -> float:
        return self._stored_kwh - self._settings.capacity_kwh / 2

    @property
    def response_s(self) -> float:
        return self._settings.response_s

    def _costs_per_mwh(self) -> tuple[float, float]:
        """Of discharging, and of charging."""
        energy_per_mwh = greater(self.context.prices.now.day_ahead_per_mwh, 0.0)
        return self._model.discharge_cost_per_mwh(energy_per_mwh), self._model.charge_cost_per_mwh(energy_per_mwh)
