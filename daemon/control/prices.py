"""The settlement period's prices, as far as they are known at this moment. Bids use these and never the future's."""

from collections.abc import Iterable

import numpy as np

from ...protocols import Site
from ...protocols.messages import PriceQuote
from ...protocols.terms import PRICES, Quote, Schedule, Terms, complete_prices, fill
from ...settlement import Prices


def price_quotes(site: Site, body: PriceQuote, now_s: float) -> list[Quote]:
    span = body.span(now_s, site.settlement.period_s)
    return [Quote(name, *span, price) for name in PRICES if (price := getattr(body, name)) is not None]


class KnownPrices:
    """A price on the topic is known when it arrives. One in a file is known `known_after_minutes` after its own start,
    and until then the last one that was known stands in."""

    def __init__(self, site: Site, schedules: Iterable[Schedule]) -> None:
        self.now = self._fixed = site.prices.fixed
        self.shortfall_penalty = self.now.penalties.shortfall
        self._period_s = site.settlement.period_s
        self._delay_s = site.prices.known_after_minutes * 60
        self._published = Terms(schedules)
        self._quoted = Terms()

    def add(self, quote: Quote, from_topic: bool) -> None:
        if quote.name in PRICES:
            self._published.add(quote)
            if from_topic:
                self._quoted.add(quote)

    def advance(self, now_s: float) -> bool:
        """Whether they have changed, which they do on the minute or when a quote arrives."""
        before = self.now
        self.now = self._look_up(now_s) if any(name in self._published for name in PRICES) else self._fixed
        self.shortfall_penalty = self.now.penalties.shortfall
        return self.now != before

    def _look_up(self, now_s: float) -> Prices:
        start_s = now_s // self._period_s * self._period_s
        for terms in (self._published, self._quoted):
            terms.forget(start_s - self._delay_s)
        minutes_s = start_s + np.arange(0.0, self._period_s, 60)
        last_known_s = np.minimum(minutes_s, now_s - self._delay_s)
        known = [fill(self._quoted.at(name, minutes_s), self._published.at(name, last_known_s)) for name in PRICES]
        return complete_prices(np.array(known), self._fixed)
