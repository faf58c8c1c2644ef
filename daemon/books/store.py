"""Puts records in the ledger, and marks the periods that they bear on. It is quick, and settles nothing."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import structlog

from ...protocols import Site
from ...protocols.clock import time_of
from ...protocols.terms import PRICES, Quote
from ..control.tally import Slice, Sums
from .clocks import MeterClock, is_on_time
from .ledger import Ledger, Pages
from .metering import Setup
from .metering.energy import READINGS_AFTER, READINGS_BEFORE
from .records import Call, Reading, Record

log = structlog.get_logger()


class Store:
    """Without `checks_clocks`, every reading is kept at the time that it is stamped with."""

    def __init__(self, site: Site, ledger: Ledger, checks_clocks: bool = True) -> None:
        self._site = site
        self._ledger = ledger
        self._checks_clocks = checks_clocks
        self._setup_id: int | None = None

    def resume(self) -> tuple[int | None, dict[str, str]]:
        """The cycle up to which trades are recorded, and the last payload of each topic. Claims the site."""
        self._ledger.claim(self._site.name)
        with self._ledger.pages(self._site.name, write=False) as pages:
            return pages.recorded_until(), pages.latest_payloads()

    def record(self, records: Sequence[Record], payloads: Mapping[str, str], open_sums: Sums | None = None) -> None:
        """For the daemon, which writes only while it holds its claim. `open_sums` are of the minute so far."""
        self._ledger.claim(self._site.name)
        open_slices = open_sums.slices() if open_sums else []
        self.put([*open_slices, *records], payloads)

    def put(self, records: Sequence[Record], payloads: Mapping[str, str]) -> None:
        """One transaction. The same batch can be put again if its outcome is unknown."""
        slices = [record for record in records if isinstance(record, Slice)]
        quotes = [record for record in records if isinstance(record, Quote)]
        setup_id = self._setup_id
        with self._ledger.pages(self._site.name) as pages:
            self._put_readings(pages, [record for record in records if isinstance(record, Reading)])
            if slices and setup_id is None:
                setup_id = self._begin_setup(pages, min(part.start_cycle for part in slices))
            pages.add_slices(slices, setup_id)
            pages.add_quotes(quotes)
            pages.events.add_calls([record for record in records if isinstance(record, Call)])
            pages.keep_payloads(payloads)
            pages.reopen({(quote.start_s, quote.end_s) for quote in quotes if quote.name in PRICES})
            pages.open_periods({time_of(part.start_cycle) for part in slices}, self._site.settlement.period_s)
        self._setup_id = setup_id  # Only now is its row sure to be there.

    def close(self) -> None:
        self._ledger.close()

    def _begin_setup(self, pages: Pages, start_cycle: int) -> int:
        """A period has one currency, rule and set of fixed prices, so it ends where the site file changes those."""
        setup = Setup.of(self._site)
        earlier = pages.setup_before(start_cycle)
        if earlier and not earlier.bills_like(setup):
            pages.end_period(int(time_of(start_cycle)))
        return pages.add_setup(setup)

    def _put_readings(self, pages: Pages, readings: Sequence[Reading]) -> None:
        if not readings:
            return
        by_source: dict[str, list[Reading]] = defaultdict(list)
        for reading in readings:
            by_source[reading.source].append(reading)
        clocks = pages.clocks() if self._checks_clocks else {}
        placed = []
        spans = set()
        for source, own in by_source.items():
            is_late = any(reading.received_s is not None and not is_on_time(reading) for reading in own)
            if self._checks_clocks and (is_late or source in clocks):
                own = self._place(pages, own, clocks.get(source, MeterClock()))
            placed += own
            times = [reading.ts for reading in own]
            spans.add(self._reach(pages, source, min(times), max(times)))
        pages.add_readings(placed)
        self._reopen(pages, spans)

    def _place(self, pages: Pages, readings: list[Reading], clock: MeterClock) -> list[Reading]:
        """One source's readings at their true times. Those that are stored already are put right too."""
        source = readings[0].source
        before = replace(clock)
        newest = pages.newest_readings(source, READINGS_BEFORE)
        placed: list[Reading] = []
        for stamped in readings:
            reading, fall = clock.place(stamped, newest)
            if fall:
                log.warning("a meter's clock has fallen back; its readings are moved on", topic=source, by_s=fall.by_s)
                pages.add_readings(placed)
                placed = []
                pages.move_readings(source, fall)
                self._reopen(pages, {self._reach(pages, source, fall.first_s, reading.ts)})
            placed.append(reading)
            if not newest or reading.ts > newest[-1].ts:
                newest = [*newest[1 - READINGS_BEFORE :], reading]
        if clock.doubt and clock.doubt != before.doubt:
            span = self._reach(pages, source, clock.doubt.ts, readings[-1].ts)
            pages.reopen({span}, not_before_s=clock.doubt.until_s)
        if clock != before:
            pages.keep_clock(source, clock if clock.behind_s or clock.doubt else None)
        return placed

    def _reach(self, pages: Pages, source: str, first_s: float, last_s: float) -> tuple[float, float]:
        """Readings bear on the time that their neighbours span, or for as long as the last one holds."""
        gap_s = self._site.settlement.max_reading_gap_s
        before = pages.times_before(source, first_s, READINGS_AFTER)
        after = pages.times_after(source, last_s, READINGS_BEFORE)
        holds_s = max(gap_s, 1.5 * (last_s - min([first_s, *before])))
        # A reading can show that the one before it was wrong. It bears on earlier ones only for a slow meter.
        if all(later - earlier <= gap_s for later, earlier in pairwise(before)):
            before = before[:2]
        return min([first_s - 1, *before]), max([last_s + holds_s, *after])

    def _reopen(self, pages: Pages, spans: set[tuple[float, float]]) -> None:
        # An event is settled with the period in which it ends.
        events = [event for span in spans for event in pages.events.routed(*span)] if self._site.cluster else []
        pages.reopen(spans | {(event.end_s - 0.001, event.end_s) for event in events})
