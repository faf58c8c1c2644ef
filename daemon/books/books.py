"""Keeps the books: decides events, settles periods, and plans tomorrow.

A late reading or price opens its period again. That is settled under the rule, layout and fixed prices that it first
had, and if anything differs the result is a new revision.
"""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

from ...protocols import Packet, Site
from ...protocols.clock import time_of
from ...protocols.site.datafiles import controller_schedules
from ...protocols.terms import Schedule, Terms
from ...settlement import Period, settle_period
from .events import decide, decision_time, meter_event, planned_event
from .ledger import Ledger, Pages
from .metering import Layout, meter_members
from .planner import gate_closure, plan_day
from .pricing import PriceFiles, period_prices
from .records import Call, Posted, Record
from .statements import Heading, Sheet, write_statements
from .store import Store

_REPRICED_S = 35 * 86_400  # How far back a changed price file reaches.


class Books:
    """With `republish`, the first `post` also returns the statements since the last `mark_published`."""

    def __init__(self, site: Site, ledger: Ledger, republish: bool = False) -> None:
        self._site, self._ledger, self._files = site, ledger, PriceFiles(site)
        self._layout = Layout.of(site)
        self._reprice = bool(site.prices.files)
        with self._pages(write=False) as pages:
            self._outputs: list[Posted] = [
                Packet(one.account, one) for one in (pages.unpublished() if republish else ())
            ]

    def contracts(self) -> list[Schedule]:
        """Those of the site's files. They are read here so that the service need not import pandas."""
        return controller_schedules(self._site)

    def standing(self, now_s: float) -> list[Posted]:
        """The quotes and routes that have not ended, for a controller that is starting."""
        with self._pages(write=False) as pages:
            events = pages.events.routed(now_s, math.inf)
            return [*pages.quotes(now_s, math.inf), *(packet for event in events for packet in event.packets())]

    def due_after(self, now_s: float) -> float:
        """When there is next a period to settle, a gate to meet or an event to decide."""
        period_s, wait_s = self._site.settlement.period_s, self._site.settlement.wait_s
        gates = [gate_closure(self._site, now_s, days_on)[0] for days_on in (0, 1)]
        gates += [decision_time(self._site, calls) for calls in self._waiting()]
        return min(((now_s - wait_s) // period_s + 1) * period_s + wait_s, *(gate for gate in gates if gate > now_s))

    def post(self, records: Sequence[Record], now_s: float, final: bool = False) -> list[Posted]:
        """Store, and do all that is due. The controller gets what this returns, and the packets are published too.

        `final` ends a finite run: its last period is settled as far as it got. Each result is a transaction of its
        own, and slow work is done outside it, so that storing is never held up for long.
        """
        if records:
            Store(self._site, self._ledger).put(records, {})
        for calls in self._waiting():
            if decision_time(self._site, calls) <= now_s:
                self._decide(calls, now_s)
        self._reprice |= self._files.refresh()
        if self._reprice:
            self._reopen_repriced(now_s)
        with self._pages(write=False) as pages:
            periods = pages.periods_due(None if final else now_s - self._site.settlement.wait_s)
        for start_s, end_s in periods:
            self._settle(start_s, end_s, now_s)
        self._plan(now_s)
        outputs, self._outputs = self._outputs, []
        return outputs

    def mark_published(self) -> None:
        with self._pages() as pages:
            pages.mark_published()

    def close(self) -> None:
        self._ledger.close()

    def _pages(self, write: bool = True) -> AbstractContextManager[Pages]:
        return self._ledger.pages(self._site.name, write)

    def _waiting(self) -> list[list[Call]]:
        if not self._site.cluster:
            return []
        with self._pages(write=False) as pages:
            return pages.events.waiting()

    def _decide(self, calls: list[Call], now_s: float) -> None:
        with self._pages(write=False) as pages:
            others = pages.events.overlapping(calls[0].start_s, calls[0].end_s)
        decided = decide(self._site, calls, others, now_s)
        with self._pages() as pages:
            pages.events.add(decided, len(calls))
            # Its period must be settled even if the daemon is not running then.
            pages.open_periods([decided.end_s - 0.001] if decided.routes else [], self._site.settlement.period_s)
        self._outputs += decided.packets()

    def _plan(self, now_s: float) -> None:
        """Once a day, which is also when old readings go."""
        closure_s, day = gate_closure(self._site, now_s)
        with self._pages(write=False) as pages:
            if now_s < closure_s or pages.has_plan(day):
                return
            history = pages.sheets(now_s - self._site.planning.history_days * 86_400)
            terms = Terms(self._files.schedules, pages.quotes(now_s, math.inf))
            plan, quotes = plan_day(self._site, day, history, terms, now_s)
        with self._pages() as pages:
            pages.add_plan(plan)
            pages.add_quotes(quotes)
            unsettled = [start_s - 86_400 for start_s, _ in pages.periods_due(None)]  # An event reaches back a day.
            before_s = min([now_s - self._site.settlement.keep_readings_days * 86_400, *unsettled]) // 3600 * 3600
            if before_s > pages.mark("purged"):
                pages.purge(before_s)
        self._outputs += [Packet("", plan), *quotes]

    def _reopen_repriced(self, now_s: float) -> None:
        with self._pages(write=False) as pages:
            terms = Terms(self._files.schedules, pages.quotes(now_s - _REPRICED_S, now_s))
            spans = {(s.heading.start_s, s.heading.end_s): s.period.prices for s in pages.sheets(now_s - _REPRICED_S)}
        changed = {span for span, prices in spans.items() if period_prices(terms, *span, prices)[0] != prices}
        with self._pages() as pages:
            pages.reopen(changed)
        self._reprice = False

    def _settle(self, start_s: int, end_s: int, now_s: float) -> None:
        site = self._site
        with self._pages(write=False) as pages:
            last = next(reversed(pages.revisions(start_s)), None)
            ended = [event for event in pages.events.routed(start_s, end_s) if event.end_s <= min(end_s, now_s)]
        heading = Heading(site.name, start_s, end_s, 0.0, site.currency)
        blank = Sheet(heading, Period((), site.prices.fixed, site.settlement.rule), "site file", self._layout)
        before = last.sheet if last else blank
        known = {event.end_s: event for event in before.period.events}
        events = tuple(known.get(event.end_s) or planned_event(event) for event in ended)

        with self._pages() as pages:
            pages.close_period(start_s)
            sheet = remeter(pages, replace(before, period=replace(before.period, events=events)))
            terms = Terms(self._files.schedules, pages.quotes(start_s, end_s))
            prices, source = period_prices(terms, start_s, end_s, before.period.prices)
            # A price that has since left its file still counts, and it still came from the market.
            source = source if before.prices_from == "site file" or source == "market" else before.prices_from
            sheet = replace(sheet, period=replace(sheet.period, prices=prices), prices_from=source)
            if sheet == before or not (sheet.period.members or events):
                return
            settlement = settle_period(sheet.period)
            statements = write_statements(sheet, settlement, now_s, last.statements if last else [])
            pages.add_revision(sheet, settlement.entries, statements, last)
        self._outputs += [Packet(statement.account, statement) for statement in statements]


def remeter(pages: Pages, sheet: Sheet) -> Sheet:
    """The sheet with its energies and trades worked out from the rows that are stored now, unless those are purged."""
    start_s, end_s, layout = sheet.heading.start_s, sheet.heading.end_s, sheet.layout
    if min([start_s, *(event.start_s for event in sheet.period.events)]) < pages.mark("purged"):
        return sheet
    slices, terms = pages.slices(start_s, end_s), Terms((), pages.quotes(start_s, end_s))
    covered_s = time_of(sum(end - start for start, end in {(part.start_cycle, part.end_cycle) for part in slices}))
    hourly = {u.id: float(terms.by_minute(f"share/{u.id}", start_s, 60)[0]) for u in layout.units if u.host}
    expected = {name: round(cost * covered_s / 3600, 9) for name, cost in hourly.items() if not math.isnan(cost)}
    members = meter_members(layout, slices, pages.readings(layout.sources, start_s, end_s), expected) if slices else ()
    events = []
    for event in sheet.period.events:
        decided = pages.events.routed(event.end_s - 0.001, event.end_s)[0]
        sources = [f"pool/{decided.pools.get(name, name)}" for name in decided.instructions]
        readings = pages.readings(sources, event.start_s, event.end_s)
        events.append(
            meter_event(event, decided, readings, pages.slices(event.start_s - 60, event.end_s), layout.max_gap_s)
        )
    period = replace(sheet.period, members=members, events=tuple(events))
    return replace(sheet, heading=replace(sheet.heading, covered_s=covered_s), period=period)
