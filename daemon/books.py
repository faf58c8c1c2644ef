"""Keeps the books: stores what the controller records, and settles the periods that have ended."""

from collections.abc import Sequence

from ..protocols import Site
from ..protocols.clock import CYCLES_PER_S, time_of
from ..protocols.messages import Statement
from ..settlement import Period, settle_period
from .ledger import Ledger, Pages
from .metering import meter_members
from .records import Reading, Record, Slice
from .statements import Heading, write_statements


def keep_books(
    site: Site, ledger: Ledger, records: Sequence[Record], now_s: float, final: bool = False
) -> list[Statement]:
    """Store and settle in one transaction. `final` ends a finite run: its last period is settled as far as it got."""
    period_s = site.settlement.period_cycles // CYCLES_PER_S
    slices = [record for record in records if isinstance(record, Slice)]
    with ledger.pages(site.name) as pages:
        pages.add_readings([record for record in records if isinstance(record, Reading)])
        pages.add_slices(slices)
        starts = {int(time_of(part.start_cycle)) // period_s * period_s for part in slices}
        pages.open_periods({(start, start + period_s) for start in starts})
        statements = []
        for start_s, end_s in pages.take_open_periods(ended_by=None if final else now_s - site.settlement.wait_s):
            statements += _settle(site, pages, start_s, end_s, now_s)
        return statements


def _settle(site: Site, pages: Pages, start_s: int, end_s: int, now_s: float) -> list[Statement]:
    slices, margin_s = pages.slices(start_s, end_s), site.settlement.max_reading_gap_s
    members = meter_members(site, slices, pages.readings(start_s - margin_s, end_s + margin_s))
    period = Period(members, site.prices.fixed, site.settlement.rule)
    covered_s = time_of(sum(end - start for start, end in {(part.start_cycle, part.end_cycle) for part in slices}))
    heading = Heading(site.name, start_s, end_s, covered_s, site.currency, now_s)
    settlement = settle_period(period)
    statements = write_statements(heading, period, settlement)
    pages.add_settlement(heading, period, settlement.entries, statements)
    return statements
