"""Each member's contract at this moment: from its topic, or else a file, an adopted plan, or the site file."""

from collections.abc import Iterable

from ...protocols import Site
from ...protocols.messages import Contract
from ...protocols.terms import Quote, Schedule, Terms, fill


def contract_quote(site: Site, member: str, body: Contract, now_s: float) -> Quote:
    return Quote(f"contract/{member}", *body.span(now_s, site.settlement.period_s), body.contract_kw)


class Contracts:
    """`kw` goes by unit, and is zero for tenants. It changes on the minute, or when a quote arrives."""

    def __init__(self, site: Site, schedules: Iterable[Schedule]) -> None:
        self._ids = list(site.contract_kw)
        self._fixed = [float(site.contract_kw.get(unit.id, 0.0)) for unit in site.units]
        self._terms = Terms(schedules)
        self.kw = self._fixed

    def add(self, quote: Quote) -> None:
        if quote.name.startswith(("contract/", "plan/")):
            self._terms.add(quote)

    def advance(self, now_s: float) -> list[int]:
        """Returns the units whose contract has changed."""
        minute_s = now_s // 60 * 60
        before_kw = self.kw
        self.kw = self._fixed.copy()
        self._terms.forget(minute_s)
        for index, member in enumerate(self._ids):
            for name in (f"plan/{member}", f"contract/{member}"):
                if name in self._terms:
                    self.kw[index] = fill(self._terms.by_minute(name, minute_s, 60), self.kw[index]).item(0)
        return [unit for unit, kw in enumerate(self.kw) if kw != before_kw[unit]]
