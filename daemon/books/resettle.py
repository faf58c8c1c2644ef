"""Brings settled periods to today's metering and price reading, which nothing does by itself."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from ...protocols.messages import Statement
from ...settlement import settle_period
from .ledger import Ledger, Pages, Revision
from .metering import METERING_VERSION
from .pricing import PriceFiles, reprice
from .sheets import is_purged, remeter
from .statements import Sheet, write_statements


@dataclass(frozen=True)
class Resettled:
    """One period. `statements` is empty if it stays as it is. `is_purged` if its readings were needed, and are gone."""

    last: Revision
    statements: list[Statement]
    is_purged: bool


def resettle_site(
    ledger: Ledger, site: str, span: tuple[float, float], files: PriceFiles | None, now_s: float, apply: bool
) -> Iterator[Resettled]:
    """Each period in a transaction of its own, and in order, since registers go on from one to the next.

    Without `files`, prices stay as they are.
    """
    with ledger.pages(site, write=False) as pages:
        periods = pages.settled_periods(*span)
    previous = None
    for start_s, end_s in periods:
        with ledger.pages(site, write=apply) as pages:
            last = pages.revisions(start_s)[-1]
            if apply or previous is None or previous.heading.end_s != start_s:
                previous = pages.sheet_before(start_s)
            sheet = _by_todays_rules(pages, last.sheet, previous, files)
            settlement = settle_period(sheet.period)
            statements = write_statements(sheet, settlement, now_s, last.statements)
            is_news = _is_news(last, sheet, statements)
            if is_news and apply:
                pages.add_revision(sheet, settlement.entries, statements, last)
                if start_s == periods[-1][0] and sheet.registers != last.sheet.registers:
                    pages.reopen({(end_s, end_s + 1)})
        previous = sheet if is_news else last.sheet
        yield Resettled(last, statements if is_news else [], is_purged=sheet.metering < METERING_VERSION)


def _by_todays_rules(pages: Pages, sheet: Sheet, previous: Sheet | None, files: PriceFiles | None) -> Sheet:
    if not is_purged(pages, sheet):
        sheet = remeter(pages, replace(sheet, metering=METERING_VERSION), previous)
    if files and sheet.price_reading < files.version:
        sheet = replace(sheet, price_reading=files.version)
        sheet = reprice(sheet, files.of(sheet), pages.quotes(sheet.heading.start_s, sheet.heading.end_s))
    return sheet


def _is_news(last: Revision, sheet: Sheet, statements: list[Statement]) -> bool:
    """A period that the old rules got right gets no revision just to say so."""
    if last.sheet.metering == METERING_VERSION and sheet.registers != last.sheet.registers:
        return True

    def substance(own: list[Statement]) -> dict[str, tuple]:
        return {one.account: (one.total_micro, one.metered_kwh, one.estimated, one.prices, one.notes) for one in own}

    return substance(statements) != substance(last.statements)
