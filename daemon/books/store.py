"""Puts records in the ledger, and marks the periods that they bear on. It is quick, and settles nothing."""

from collections.abc import Mapping, Sequence

from ...protocols import Site
from ...protocols.clock import time_of
from ...protocols.terms import PRICES, Quote
from ..control.tally import Slice
from .ledger import Ledger, Pages
from .records import Call, Reading, Record


class Store:
    def __init__(self, site: Site, ledger: Ledger) -> None:
        self._site, self._ledger = site, ledger

    def resume(self) -> tuple[int | None, dict[str, str]]:
        """The cycle up to which trades are recorded, and the last payload of each topic. Claims the site."""
        self._ledger.claim(self._site.name)
        with self._ledger.pages(self._site.name, write=False) as pages:
            return pages.recorded_until(), pages.latest_payloads()

    def record(self, records: Sequence[Record], payloads: Mapping[str, str]) -> None:
        """For the daemon, which writes only while it holds its claim."""
        self._ledger.claim(self._site.name)
        self.put(records, payloads)

    def put(self, records: Sequence[Record], payloads: Mapping[str, str]) -> None:
        """One transaction. The same batch can be put again if its outcome is unknown."""
        readings = [record for record in records if isinstance(record, Reading)]
        slices = [record for record in records if isinstance(record, Slice)]
        quotes = [record for record in records if isinstance(record, Quote)]
        calls = [record for record in records if isinstance(record, Call)]
        with self._ledger.pages(self._site.name) as pages:
            spans = self._reach(pages, readings) | {(q.start_s, q.end_s) for q in quotes if q.name in PRICES}
            pages.add_readings(readings)
            pages.add_slices(slices)
            pages.add_quotes(quotes)
            pages.events.add_calls(calls)
            pages.keep_payloads(payloads)
            pages.reopen(spans)
            pages.open_periods({time_of(part.start_cycle) for part in slices}, self._site.settlement.period_s)

    def close(self) -> None:
        self._ledger.close()

    def _reach(self, pages: Pages, readings: Sequence[Reading]) -> set[tuple[float, float]]:
        """A reading bears on the time from its source's reading before it to the one after, or as long as it holds."""
        spans, gap_s = set(), self._site.settlement.max_reading_gap_s
        for source in {reading.source for reading in readings}:
            times = [reading.ts for reading in readings if reading.source == source]
            around = [reading.ts for reading in pages.around(source, min(times), max(times))]
            spans.add((min([min(times) - 1, *around]), max([max(times) + gap_s, *around])))
        # An event is settled with the period in which it ends.
        events = [event for span in spans for event in pages.events.routed(*span)] if self._site.cluster else []
        return spans | {(event.end_s - 0.001, event.end_s) for event in events}
