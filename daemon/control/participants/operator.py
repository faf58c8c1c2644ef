"""The feeder's operator, which buys what the measured head power and voltages need beyond the buyers' cover."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ....market.bounds import lesser
from ....protocols import Site
from ....protocols.clock import CYCLES_PER_S, cycle_at, time_of
from ....protocols.messages import HeadReading, Target
from ....protocols.terms import Schedule
from ....settlement import OPERATOR
from ..book import NEVER
from ..feedback.measurements import Measurements
from ..feedback.target import GivenTarget, SmoothTarget
from .base import Consumer, Context, Participant

_FIRST_READING_S = 2.0  # At the start, the head meter gets this long to be heard before the model is acted on.
_SPARE_JITTERS = 3.5  # A cap is kept this many times the head's jitter away, or it would be broken half the time.


class Need(NamedTuple):
    """The trades together must lower head power by `least_kw` to `most_kw`. A negative figure raises it."""

    least_kw: float = -math.inf
    most_kw: float = math.inf


_ANY = Need()


class Operator(Participant):
    """It reads the head meter and the voltages even where it does not trade, since they correct the power flow.

    `margins` are the limits' with no market, by row. Its position is what the others' leave, which the exchange works
    out.
    """

    def __init__(
        self, site: Site, consumers: Sequence[Consumer], schedules: Iterable[Schedule], start_s: float
    ) -> None:
        super().__init__(site, OPERATOR)
        self._settings, self._trades = site.operator, site.operator.trades
        self._head, self._max_export_kw = site.operator.head, site.operator.max_export_kw
        self._holds_voltage = site.operator.hold_voltage
        self._movers = [one for one in consumers if one.is_mover]
        self._given = GivenTarget(site.operator, schedules, start_s)
        self._smooth = SmoothTarget(60 * site.operator.smooth_minutes) if site.operator.head == "smooth" else None
        self.active = True
        self.need = Need()
        self.margins: np.ndarray | None = None
        self.target_kw: float | None = None
        self._standing_kw: float | None = None
        self._second = self._margins_second = -1
        self._has_measured = False
        self._waits_until: int | None = None

    def join(self, context: Context, slots: list[int]) -> None:
        super().join(context, slots)
        self.measurements = Measurements(self.site, context.observer, self._movers)

    @property
    def lacks_target(self) -> bool:
        return self.target_kw is None and self._head in ("follow", "cap") and self._given.due > 0

    def receive(self, body: Any, ts: float) -> None:
        if type(body) is HeadReading:
            self.measurements.head.receive(ts, body.p_kw)
        elif type(body) is Target:
            self._given.receive(body, ts)

    def offer(self) -> None:
        """After a power flow, whose limits may be others."""
        self._margins_second = -1

    def prepare(self, cycle: int) -> bool:
        measurements = self.measurements
        if not (self._trades or measurements.head.is_heard):
            return False
        if not (self.context.has_input or cycle >= self.due) or not measurements.has_flow:
            return False
        now_s = time_of(cycle)
        measurements.advance(now_s)
        stale_at_s = measurements.head.stale_at_s
        self.due = NEVER if stale_at_s == math.inf else max(cycle_at(stale_at_s), cycle) + 1
        if self._trades:
            if self._waits_until is None:
                self._waits_until = cycle_at(now_s + _FIRST_READING_S)
            if measurements.head.is_heard or cycle >= self._waits_until:
                self._aim(cycle, now_s)
            else:
                self.due = self._waits_until
            self._watch_limits(cycle, now_s)
        return False

    def follow(self, cycle: int) -> None:
        if self.slots:
            self.context.holdings.command[self.slots[0]] = self.target_kw or 0.0

    def dispatch(self, fields: dict[str, Any]) -> None:
        fields["position_kw"], fields["price_per_mwh"] = self.context.holdings.told(self.slots[0])
        if self.target_kw is not None:
            fields["target_kw"] = round(self.target_kw, 3)
        if self._standing_kw is not None:
            fields["standing_kw"] = round(self._standing_kw, 3)

    def _aim(self, cycle: int, now_s: float) -> None:
        untraded_kw = self.measurements.untraded_kw
        self._given.advance(cycle, now_s)
        self.due = min(self.due, self._given.due)
        self.target_kw = None if self._head == "off" else self._given.kw
        self._standing_kw = None
        if self._smooth:
            if self.measurements.head.is_trusted and not self._has_measured:
                # What the model alone gave may be far from the truth, and would stay in the average for a window.
                self._has_measured = True
                self._smooth = SmoothTarget(60 * self._settings.smooth_minutes)
                self._second = -1
            self._sample(self._smooth, cycle, untraded_kw)
            if self.target_kw is None:
                self._standing_kw = self._smooth.standing_kw
                self.target_kw = self._smooth.average_kw - self._standing_kw

        least_kw, most_kw = _ANY
        spare_kw = _SPARE_JITTERS * self.measurements.head.jitter_kw
        if self._max_export_kw is not None:
            most_kw = untraded_kw + self._max_export_kw - spare_kw
        if self.target_kw is not None and self._head == "cap":
            least_kw = lesser(untraded_kw - self.target_kw + spare_kw, most_kw)
        elif self.target_kw is not None:
            least_kw = most_kw = lesser(untraded_kw - self.target_kw, most_kw)
        if (least_kw, most_kw) != self.need:
            self.need = Need(least_kw, most_kw)
            self.context.book.changed = True

    def _sample(self, smooth: SmoothTarget, cycle: int, untraded_kw: float) -> None:
        second = cycle // CYCLES_PER_S
        self.due = min(self.due, (second + 1) * CYCLES_PER_S)
        if second == self._second:
            return
        self._second = second
        available_kw = self.context.book.available_kw
        can_raise_kw = can_lower_kw = over_half_kwh = 0.0
        for mover in self._movers:
            by_side = {leg.side: available_kw[slot] for leg, slot in zip(mover.legs, mover.slots, strict=True)}
            can_lower_kw += by_side.get("lower", 0.0)
            if (kwh := mover.stored_over_half_kwh) is not None:
                can_raise_kw += by_side["raise"]
                over_half_kwh += kwh
        smooth.sample(untraded_kw, can_raise_kw, can_lower_kw, over_half_kwh)

    def _watch_limits(self, cycle: int, now_s: float) -> None:
        """Once a second, and where limits are held also whenever a voltage is read."""
        second = cycle // CYCLES_PER_S
        if second != self._margins_second or (self._holds_voltage and self.measurements.margins.has_news):
            self._margins_second = second
            self.margins = self.measurements.untraded_margins(now_s)
            self.context.book.changed = True
        elif self._holds_voltage:
            self.due = min(self.due, (second + 1) * CYCLES_PER_S)
