"""A period's prices: from the price topic, or else the price files, or else fixed ones."""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import structlog

from ...protocols import InputError, Site
from ...protocols.files.schedules import DOUBTFUL, PRICE_VERSION
from ...protocols.site.datafiles import price_schedules
from ...protocols.terms import PRICES, Quote, Schedule, Terms, complete_prices
from ...settlement import Prices
from .statements import PriceSource, Sheet

log = structlog.get_logger()

_POSTED_AHEAD_S = 366 * 86_400


def period_prices(terms: Terms, start_s: int, end_s: int, fixed: Prices) -> tuple[Prices, PriceSource]:
    """The means over the period."""
    known = np.array([terms.by_minute(name, start_s, end_s - start_s) for name in PRICES])
    prices = complete_prices(known, fixed)
    if np.isnan(known).all():
        return prices, "site file"
    return prices, "market and site file" if np.isnan(known).any() else "market"


def reprice(sheet: Sheet, schedules: list[Schedule], quotes: list[Quote]) -> Sheet:
    """The sheet at the prices that are known now. One that has since left its file still counts, as a market price."""
    start_s, end_s = sheet.heading.start_s, sheet.heading.end_s
    prices, source = period_prices(Terms(schedules, quotes), start_s, end_s, sheet.period.prices)
    if sheet.prices_from != "site file" and source != "market":
        source = sheet.prices_from

    files = Terms(schedules)
    topic = Terms((), quotes)
    in_files = ~np.isnan([files.by_minute(name, start_s, end_s - start_s) for name in PRICES])
    on_topic = ~np.isnan([topic.by_minute(name, start_s, end_s - start_s) for name in PRICES])
    is_doubtful = sheet.doubtful_prices
    if in_files.any() or on_topic.all():
        mended = files.by_minute(DOUBTFUL, start_s, end_s - start_s) == 1
        is_doubtful = bool((mended & (in_files & ~on_topic).any(axis=0)).any())
    return replace(sheet, period=replace(sheet.period, prices=prices), prices_from=source, doubtful_prices=is_doubtful)


class PriceFiles:
    """The site's price files, read again when one changes. A bad file raises InputError only at the start."""

    def __init__(self, site: Site, version: int = PRICE_VERSION) -> None:
        self._site = site
        self.version = version
        self._stamps = self._stamp()
        self.schedules = price_schedules(site, version)
        self._by_other_versions: dict[int, list[Schedule]] = {}

    def of(self, sheet: Sheet) -> list[Schedule]:
        """As the sheet's version reads them. They say nothing of a period in another currency."""
        if sheet.heading.currency != self._site.currency:
            return []
        if sheet.price_reading == self.version:
            return self.schedules
        if sheet.price_reading not in self._by_other_versions:
            self._by_other_versions[sheet.price_reading] = self._read(sheet.price_reading) or []
        return self._by_other_versions[sheet.price_reading]

    def refresh(self) -> bool:
        """Whether the prices may have changed."""
        stamps = self._stamp()
        if stamps == self._stamps:
            return False
        self._stamps = stamps
        schedules = self._read(self.version)
        if schedules is None:
            return False
        self.schedules = schedules
        self._by_other_versions = {}
        return True

    def _read(self, version: int) -> list[Schedule] | None:
        try:
            return price_schedules(self._site, version)
        except InputError as error:
            log.warning("a price file cannot be read; its last prices stand", reason=str(error), version=version)
            return None

    def _stamp(self) -> list[tuple[int, int] | None]:
        stats = [path.stat() if path.exists() else None for path in map(Path, self._site.prices.files)]
        return [stat and (stat.st_mtime_ns, stat.st_size) for stat in stats]


def changed_prices(before: list[Schedule], after: list[Schedule], quotes: list[Quote], from_s: float) -> list[Quote]:
    """Quotes for the stretches from `from_s` on whose price the files have changed, but for those that are quoted."""
    old = Terms(before, quotes)
    new = Terms(after, quotes)
    last_s = max((float(one.time_s[-1]) + one.step_s for one in after if len(one.time_s)), default=from_s)
    minutes_s = np.arange(from_s // 60 * 60, min(last_s, from_s + _POSTED_AHEAD_S), 60.0)
    changed = []
    for name in PRICES:
        prices = new.at(name, minutes_s + 30)
        differs = ~np.isnan(prices) & (prices != old.at(name, minutes_s + 30))
        news = np.where(differs, prices, np.inf)
        edges = [0, *(np.flatnonzero(news[1:] != news[:-1]) + 1).tolist(), len(news)]
        for first, end in pairwise(edges):
            if differs[first:end].any():
                changed.append(
                    Quote(name, float(minutes_s[first]), float(minutes_s[end - 1]) + 60, float(prices[first]))
                )
    return changed
