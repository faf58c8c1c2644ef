"""A consumer with a turbine or panels. It buys cover for its shortage, and if it exports it sells curtailment."""

import math
from collections.abc import Sequence
from typing import Any

from ....market.bounds import greater
from ....protocols import Site
from ....protocols.clock import time_of
from ....protocols.messages import Dispatch, SolarSample, WindSample
from ....protocols.site import participants as described
from ..book import Leg, Step
from ..observing.draws import Prosumer
from ..observing.history import History
from .base import Trader


class Buyer(Trader):
    def __init__(self, site: Site, unit: int, settings: described.Buyer) -> None:
        super().__init__(site, unit)
        self._settings = settings
        self._wind = f"wind/{self.id}"
        self._solar = f"solar/{self.id}"
        sources = {topic: History() for topic in (self._wind, self._solar) if topic in site.most_kw}
        self.draw = self._load = Prosumer(unit, site.load_kw[self.id], settings.export, sources)
        self.legs = [Leg(unit, self.bus, "cover")]
        if settings.export:
            self.legs.append(Leg(unit, self.bus, "raise"))
        self._is_capped = site.market.limit_bids
        self.active = self._exports = settings.export
        self._bids_avoided_cost = settings.bid_per_mwh == "avoided-cost"

    def receive(self, body: Any, ts: float) -> None:
        if type(body) is WindSample and self._wind in self._load.sources:
            kw = body.p_kw
            if kw is None:
                kw = self._settings.wind_kw(body.speed_m_s or 0.0)
            self.context.observer.generation(self._load, self._wind, ts, greater(0.0, kw))
        elif type(body) is SolarSample and self._solar in self._load.sources:
            self.context.observer.generation(self._load, self._solar, ts, max(0.0, body.p_kw))

    def offer(self) -> None:
        context = self.context
        is_current = context.observer.is_current(self._load)
        draw_kw = context.observer.untraded_kw[self.unit]
        shortage_kw = draw_kw - context.contracts.kw[self.unit]
        context.book.set_available(self.slots[0], shortage_kw if is_current and shortage_kw > 0 else 0.0)
        if self.bids_by_losses:
            self.place_built_in()
        if self._exports:
            # What it curtails it pays for at the day-ahead price, as contract energy that is moved to it.
            price = max(self._settings.curtail_per_mwh, context.prices.now.day_ahead_per_mwh)
            surplus_kw = min(max(0.0, -draw_kw), self._load.latest_generation_kw or 0.0)
            context.book.place(self.slots[1], [Step(-price)])
            context.book.set_available(self.slots[1], surplus_kw if is_current else 0.0)

    def place_built_in(self) -> None:
        context = self.context
        price = self._settings.bid_per_mwh
        if isinstance(price, str):
            price = context.prices.shortfall_penalty * context.cover_ratio
        if price > 0:
            context.book.place_one(self.slots[0], price, math.inf)
        else:
            context.book.place(self.slots[0], [])

    def follow(self, cycle: int) -> None:
        curtailed_kw = self.context.holdings.kw[self.slots[1]]
        if curtailed_kw != (self._load.curtailed.latest or 0.0):
            self.context.observer.curtailment(self._load, time_of(cycle), curtailed_kw)

    def dispatch(self, fields: dict[str, Any]) -> None:
        holdings = self.context.holdings
        fields["covered_kw"], fields["price_per_mwh"] = holdings.told(self.slots[0])
        if self._exports:
            fields["curtailed_kw"], price = holdings.told(self.slots[1])
            if fields["curtailed_kw"]:
                fields["price_per_mwh"] = price

    def resume(self, now_s: float, order: Dispatch | None) -> list[tuple[float, float]]:
        if order is None:
            return super().resume(now_s, order)
        held = [(order.covered_kw or 0.0, order.price_per_mwh), (order.curtailed_kw or 0.0, order.price_per_mwh)]
        return held[: len(self.legs)]

    def fall_silent(self, now_s: float) -> None:
        if self._load.curtailed.latest:
            self.context.observer.curtailment(self._load, now_s, 0.0)

    @property
    def bids_by_losses(self) -> bool:
        return self._bids_avoided_cost and not self.has_own_bid

    def moved_kw(self, times_s: Sequence[float]) -> list[float]:
        curtailed = self._load.curtailed
        if curtailed.latest is None:
            return super().moved_kw(times_s)
        return [-(curtailed.at(ts - 1e-3) or 0.0) for ts in times_s]

    @property
    def is_tracked(self) -> bool:
        """Panels do not report their curtailment, so it is taken on trust."""
        return not self._load.curtailed.latest
