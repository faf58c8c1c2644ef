"""Keeps the books: decides events, settles periods, and plans tomorrow.

A late reading or price opens its period again. That is settled under the site, and the versions of the metering and of
the price reading, that it first had. If anything differs, the result is a new revision.
"""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

from ...protocols import Packet, Site
from ...protocols.clock import cycle_at
from ...protocols.files.schedules import PRICE_VERSION
from ...protocols.site.datafiles import controller_schedules
from ...protocols.terms import Schedule, Terms
from ...settlement import Period, settle_period
from .events import decide, decision_time, planned_event
from .ledger import Ledger, Pages
from .metering import METERING_VERSION, Setup
from .planner import gate_closure, plan_day
from .pricing import PriceFiles, changed_prices, reprice
from .records import Call, Posted, Record
from .sheets import remeter
from .statements import Heading, Sheet, write_statements
from .store import Store

_REPRICED_S = 35 * 86_400  # How far back a changed price file reaches.


class Books:
    """With `republish`, the first `post` also returns the statements since the last `mark_published`.

    With `rules=1`, new periods are metered and priced by version 1, as a recording of format 1 needs.
    """

    def __init__(self, site: Site, ledger: Ledger, republish: bool = False, rules: int | None = None) -> None:
        self._site = site
        self._ledger = ledger
        self._metering = rules or METERING_VERSION
        self._files = PriceFiles(site, rules or PRICE_VERSION)
        self._store = Store(site, ledger, checks_clocks=self._metering > 1)
        self._setup = Setup.of(site)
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
        period_s = self._site.settlement.period_s
        wait_s = self._site.settlement.wait_s
        gates = [gate_closure(self._site, now_s, days_on)[0] for days_on in (0, 1)]
        gates += [decision_time(self._site, calls) for calls in self._waiting()]
        return min(((now_s - wait_s) // period_s + 1) * period_s + wait_s, *(gate for gate in gates if gate > now_s))

    def post(self, records: Sequence[Record], now_s: float, final: bool = False) -> list[Posted]:
        """Store, and do all that is due. The controller gets what this returns, and the packets are published too.

        `final` ends a finite run: its last period is settled as far as it got. Each result is a transaction of its
        own, and slow work is done outside it, so that storing is never held up for long.
        """
        if records:
            self._store.put(records, {})
        for calls in self._waiting():
            if decision_time(self._site, calls) <= now_s:
                self._decide(calls, now_s)
        self._read_price_files(now_s)
        if self._reprice:
            self._reopen_repriced(now_s)
        # Settling a period can open the next, whose registers go on from it.
        after_s = -math.inf
        while period := self._first_due(after_s, now_s, final):
            self._settle(*period, now_s)
            after_s = period[0]
        self._plan(now_s)
        outputs = self._outputs
        self._outputs = []
        return outputs

    def mark_published(self) -> None:
        with self._pages() as pages:
            pages.mark_published()

    def close(self) -> None:
        self._ledger.close()

    def _pages(self, write: bool = True) -> AbstractContextManager[Pages]:
        return self._ledger.pages(self._site.name, write)

    def _first_due(self, after_s: float, now_s: float, final: bool) -> tuple[int, int] | None:
        with self._pages(write=False) as pages:
            due = pages.periods_due(None) if final else pages.periods_due(now_s - self._site.settlement.wait_s, now_s)
        return next((period for period in due if period[0] > after_s), None)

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

    def _read_price_files(self, now_s: float) -> None:
        """The controller is told of new prices by quotes. Those are not stored, or they would outrank the files."""
        before = self._files.schedules
        if not self._files.refresh():
            return
        self._reprice = True
        # A bid may go by the last price that was known, which is then that of a period that has ended.
        from_s = now_s - self._site.prices.known_after_minutes * 60
        with self._pages(write=False) as pages:
            quotes = pages.quotes(from_s, math.inf)
        self._outputs += changed_prices(before, self._files.schedules, quotes, from_s)

    def _reopen_repriced(self, now_s: float) -> None:
        changed = set()
        with self._pages(write=False) as pages:
            quotes = pages.quotes(now_s - _REPRICED_S, now_s)
            for sheet in pages.sheets(now_s - _REPRICED_S):
                start_s, end_s = sheet.heading.start_s, sheet.heading.end_s
                own = [quote for quote in quotes if quote.start_s < end_s and start_s < quote.end_s]
                priced = reprice(sheet, self._files.of(sheet), own)
                if (priced.period.prices, priced.doubtful_prices) != (sheet.period.prices, sheet.doubtful_prices):
                    changed.add((start_s, end_s))
        with self._pages() as pages:
            pages.reopen(changed)
        self._reprice = False

    def _settle(self, start_s: int, end_s: int, now_s: float) -> None:
        """Nothing slow is done while writing. If more is stored for the period meanwhile, it stays open."""
        with self._pages(write=False) as pages:
            news = pages.news_of(start_s)
            last = next(reversed(pages.revisions(start_s)), None)
            before = last.sheet if last else self._blank_sheet(pages, start_s, end_s)
            ended = [event for event in pages.events.routed(start_s, end_s) if event.end_s <= min(end_s, now_s)]
            known = {event.end_s: event for event in before.period.events}
            events = tuple(known.get(event.end_s) or planned_event(event) for event in ended)
            heading = replace(before.heading, end_s=end_s)
            sheet = replace(before, heading=heading, period=replace(before.period, events=events))
            sheet = remeter(pages, sheet, pages.sheet_before(start_s))
            sheet = reprice(sheet, self._files.of(before), pages.quotes(start_s, end_s))
        is_changed = sheet != before and bool(sheet.period.members or events)
        settlement = settle_period(sheet.period) if is_changed else None
        statements = write_statements(sheet, settlement, now_s, last.statements if last else []) if settlement else []

        with self._pages() as pages:
            is_overtaken = pages.last_revision_id(start_s) != (last.id if last else None)
            if is_overtaken or (start_s, end_s) not in pages.periods_due(None):
                return  # It has been resettled or ended early meanwhile, and is taken up again at the next post.
            if pages.news_of(start_s) == news:
                pages.close_period(start_s)
            if settlement:
                pages.add_revision(sheet, settlement.entries, statements, last)
            if sheet.registers != before.registers:
                pages.reopen({(end_s, end_s + 1)})
        self._outputs += [Packet(statement.account, statement) for statement in statements]

    def _blank_sheet(self, pages: Pages, start_s: int, end_s: int) -> Sheet:
        """Under the site that held at the period's end, which may not be today's."""
        setup = pages.setup_before(cycle_at(end_s), since_cycle=cycle_at(start_s)) or self._setup
        heading = Heading(self._site.name, start_s, end_s, 0.0, setup.currency)
        period = Period((), setup.prices, setup.rule)
        return Sheet(heading, period, "site file", setup.layout, self._metering, self._files.version)
