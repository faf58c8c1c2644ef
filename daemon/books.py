"""Keeps the books: stores what the controller records, decides events, settles periods, and plans tomorrow.

A late reading or price opens its period again. That is settled under the rule, layout and fixed prices that it first
had, and if anything differs the result is a new revision.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from ..protocols import Packet, Site
from ..protocols.clock import time_of
from ..protocols.messages import Message
from ..protocols.terms import PRICES, Quote, Terms
from ..settlement import Period, settle_period
from .events import Decided, decide, decision_time, meter_event, planned_event
from .ledger import Ledger, Pages
from .metering import Layout, meter_members
from .planner import gate_closure, plan_day
from .pricing import PriceFiles, period_prices
from .records import Call, Reading, Record, Slice
from .statements import Heading, Sheet, write_statements

Posted = Packet[Message] | Quote

_REPRICED_S = 35 * 86_400  # How far back a changed price file reaches.


class Books:
    def __init__(self, site: Site, ledger: Ledger) -> None:
        self._site, self._ledger, self._files = site, ledger, PriceFiles(site)
        self._layout = Layout(site.units, site.background_kw, site.settlement.max_reading_gap_s)
        self._reprice = bool(site.prices.files)

    def standing(self, now_s: float) -> list[Posted]:
        """The quotes and routes that have not ended, for a controller that is starting."""
        with self._ledger.pages(self._site.name) as pages:
            events = _routed(pages, now_s, math.inf)
            return [*pages.quotes(now_s, math.inf), *(packet for event in events for packet in event.packets())]

    def due_after(self, now_s: float) -> float:
        """When there is next a period to settle, a gate to meet or an event to decide."""
        period_s, wait_s = self._site.settlement.period_s, self._site.settlement.wait_s
        gates = [gate_closure(self._site, now_s, days_on)[0] for days_on in (0, 1)]
        with self._ledger.pages(self._site.name) as pages:
            gates += [decision_time(self._site, calls) for calls in self._waiting(pages)]
        return min(((now_s - wait_s) // period_s + 1) * period_s + wait_s, *(gate for gate in gates if gate > now_s))

    def post(self, records: Sequence[Record], now_s: float, final: bool = False) -> list[Posted]:
        """One transaction. The controller gets all that it returns, and the packets are published too.

        `final` ends a finite run: its last period is settled as far as it got.
        """
        self._reprice |= self._files.refresh()
        outputs: list[Posted] = []
        with self._ledger.pages(self._site.name) as pages:
            self._store(pages, records)
            for calls in self._waiting(pages):
                if decision_time(self._site, calls) <= now_s:
                    decided = decide(
                        self._site, calls, pages.events.overlapping(calls[0].start_s, calls[0].end_s), now_s
                    )
                    pages.events.add(decided)
                    # Its period must be settled even if the daemon is not running then.
                    pages.open_periods(
                        [decided.end_s - 0.001] if decided.routes else [], self._site.settlement.period_s
                    )
                    outputs += decided.packets()
            if self._reprice:
                self._reopen_repriced(pages, now_s)
            for start_s, end_s in pages.take_open_periods(None if final else now_s - self._site.settlement.wait_s):
                outputs += self._settle(pages, start_s, end_s, now_s)
            closure_s, day = gate_closure(self._site, now_s)
            if now_s >= closure_s and not pages.has_plan(day):
                history = pages.latest(now_s - self._site.planning.history_days * 86_400)
                terms = Terms(self._files.schedules, pages.quotes(now_s, math.inf))
                plan, quotes = plan_day(self._site, day, (revision.sheet for revision in history), terms, now_s)
                pages.add_plan(plan)
                pages.add_quotes(quotes)
                outputs += [Packet("", plan), *quotes]
        self._reprice = False
        return outputs

    def _waiting(self, pages: Pages) -> list[list[Call]]:
        return pages.events.waiting() if self._site.cluster else []

    def _store(self, pages: Pages, records: Sequence[Record]) -> None:
        readings = [record for record in records if isinstance(record, Reading)]
        slices = [record for record in records if isinstance(record, Slice)]
        quotes = [record for record in records if isinstance(record, Quote)]
        pages.add_readings(readings)
        pages.add_slices(slices)
        pages.events.add_calls([record for record in records if isinstance(record, Call)])
        pages.add_quotes(quotes)
        # A reading bears on its neighbours in time, so on any period that is within a gap of it.
        gap_s = self._layout.max_gap_s
        spans = {
            (minute * 60 - gap_s, minute * 60 + 60 + gap_s) for minute in {reading.ts // 60 for reading in readings}
        }
        # An event is settled with the period in which it ends.
        events = [event for span in spans for event in _routed(pages, *span)] if self._site.cluster else []
        spans |= {(event.end_s - 0.001, event.end_s) for event in events}
        pages.reopen(spans | {(quote.start_s, quote.end_s) for quote in quotes if quote.name in PRICES})
        pages.open_periods({time_of(part.start_cycle) for part in slices}, self._site.settlement.period_s)

    def _reopen_repriced(self, pages: Pages, now_s: float) -> None:
        terms, changed = Terms(self._files.schedules, pages.quotes(now_s - _REPRICED_S, now_s)), set()
        for revision in pages.latest(now_s - _REPRICED_S):
            heading, prices = revision.sheet.heading, revision.sheet.period.prices
            if period_prices(terms, heading.start_s, heading.end_s, prices)[0] != prices:
                changed.add((heading.start_s, heading.end_s))
        pages.reopen(changed)

    def _settle(self, pages: Pages, start_s: int, end_s: int, now_s: float) -> list[Packet[Message]]:
        site, last = self._site, next(iter(pages.latest(start_s, end_s)), None)
        if last:
            before = last.sheet
        else:
            heading = Heading(site.name, start_s, end_s, 0.0, site.currency)
            before = Sheet(heading, Period((), site.prices.fixed, site.settlement.rule), "site file", self._layout)
        known = {event.end_s: event for event in before.period.events}
        ended = [event for event in _routed(pages, start_s, end_s) if event.end_s <= min(end_s, now_s)]
        events = tuple(known.get(event.end_s) or planned_event(event) for event in ended)
        sheet = remeter(pages, replace(before, period=replace(before.period, events=events)))
        terms = Terms(self._files.schedules, pages.quotes(start_s, end_s))
        prices, source = period_prices(terms, start_s, end_s, before.period.prices)
        # A price that has since left its file still counts, and it still came from the market.
        source = source if before.prices_from == "site file" or source == "market" else before.prices_from
        sheet = replace(sheet, period=replace(sheet.period, prices=prices), prices_from=source)
        if sheet == before or not (sheet.period.members or events):
            return []
        settlement = settle_period(sheet.period)
        statements = write_statements(sheet, settlement, now_s, last.statements if last else [])
        pages.add_revision(sheet, settlement.entries, statements, last)
        return [Packet(statement.account, statement) for statement in statements]


def remeter(pages: Pages, sheet: Sheet) -> Sheet:
    """The sheet with its members' energies and trades worked out from the rows that are stored now."""
    start_s, end_s, gap_s = sheet.heading.start_s, sheet.heading.end_s, sheet.layout.max_gap_s
    slices, terms = pages.slices(start_s, end_s), Terms((), pages.quotes(start_s, end_s))
    covered_s = time_of(sum(end - start for start, end in {(part.start_cycle, part.end_cycle) for part in slices}))
    hourly = {u.id: float(terms.by_minute(f"share/{u.id}", start_s, 60)[0]) for u in sheet.layout.units if u.host}
    expected = {name: round(cost * covered_s / 3600, 9) for name, cost in hourly.items() if not math.isnan(cost)}
    members = (
        meter_members(sheet.layout, slices, pages.readings(start_s - gap_s, end_s + gap_s), expected) if slices else ()
    )
    events = []
    for event in sheet.period.events:
        decided = _routed(pages, event.end_s - 0.001, event.end_s)[0]
        readings, sold = (
            pages.readings(event.start_s - gap_s, event.end_s + gap_s),
            pages.slices(event.start_s - 60, event.end_s),
        )
        events.append(meter_event(event, decided, readings, sold, gap_s))
    period = replace(sheet.period, members=members, events=tuple(events))
    return replace(sheet, heading=replace(sheet.heading, covered_s=covered_s), period=period)


def _routed(pages: Pages, start_s: float, end_s: float) -> list[Decided]:
    return [event for event in pages.events.overlapping(start_s, end_s) if event.routes]
