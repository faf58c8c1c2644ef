"""A period's prices: from the price topic, or else the price files, or else fixed ones."""

from pathlib import Path

import numpy as np
import structlog

from ...protocols import InputError, Site
from ...protocols.files.schedules import read_prices
from ...protocols.terms import PRICES, Terms, fill
from ...settlement import Prices
from .statements import PriceSource

log = structlog.get_logger()


def period_prices(terms: Terms, start_s: int, end_s: int, fixed: Prices) -> tuple[Prices, PriceSource]:
    """The means over the period. Where only the day-ahead price is known, the fixed penalties go around it."""
    known = np.array([terms.by_minute(name, start_s, end_s - start_s) for name in PRICES])
    day_ahead = fill(known[0], fixed.day_ahead_per_mwh)
    shortfall = fill(known[1], day_ahead + fixed.penalties.shortfall)
    surplus = fill(known[2], day_ahead - fixed.penalties.surplus)
    source = "site file" if np.isnan(known).all() else "market and site file" if np.isnan(known).any() else "market"
    return Prices(*(round(float(values.mean()), 9) for values in (day_ahead, shortfall, surplus))), source


class PriceFiles:
    """The site's price files, read again when one changes. A bad file raises InputError only at the start."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._stamps = self._stamp()
        self.schedules = read_prices(site.prices.files, site.currency, site.prices)

    def refresh(self) -> bool:
        """Whether the prices may have changed."""
        if (stamps := self._stamp()) == self._stamps:
            return False
        self._stamps = stamps
        try:
            self.schedules = read_prices(self._site.prices.files, self._site.currency, self._site.prices)
        except InputError as error:
            log.warning("a price file cannot be read; its last prices stand", reason=str(error))
            return False
        return True

    def _stamp(self) -> list[tuple[int, int] | None]:
        stats = [path.stat() if path.exists() else None for path in map(Path, self._site.prices.files)]
        return [stat and (stat.st_mtime_ns, stat.st_size) for stat in stats]
