"""Reads and writes one site's raw inputs: readings, slices, quotes and notes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields

import sqlalchemy as sa

from ....protocols.clock import cycle_at
from ....protocols.terms import Quote
from ...control.tally import Slice
from ..records import Reading
from .rows import Rows
from .schema import notes, quotes, readings, slices

_SLICE = [field.name for field in fields(Slice) if field.name in slices.c]


class InputPages(Rows):
    def add_readings(self, new: Sequence[Reading]) -> None:
        purged_s = self.mark("purged") if new else 0
        self._insert(readings, [vars(reading) for reading in new if reading.ts >= purged_s])

    def add_quotes(self, new: Sequence[Quote]) -> None:
        self._insert(quotes, [vars(quote) for quote in new])

    def add_slices(self, new: Sequence[Slice]) -> None:
        """Of slices with one start the longest counts, so the open minute can be stored again as it grows."""
        if not new:
            return
        longest = {(part.start_cycle, part.member): part for part in sorted(new, key=lambda part: part.end_cycle)}
        ends = {part.start_cycle: part.end_cycle for part in longest.values()}
        query = self._select(slices, "start_cycle", "end_cycle").where(
            slices.c.start_cycle.between(min(ends), max(ends))
        )
        for start, end in set(self._db.execute(query)):
            if end >= ends.get(start, 0):
                ends.pop(start, None)
            elif start in ends:
                self._db.execute(slices.delete().where(slices.c.site == self._site, slices.c.start_cycle == start))
        self._insert(
            slices,
            [{name: getattr(part, name) for name in _SLICE} for part in longest.values() if part.start_cycle in ends],
        )

    def recorded_until(self) -> int | None:
        return self._db.scalar(self._select(slices, "end_cycle").order_by(slices.c.start_cycle.desc()).limit(1))

    def readings(self, sources: Iterable[str], start_s: float, end_s: float) -> list[Reading]:
        """Those of the stretch, and the nearest on each side however far off. A correction follows its original."""
        found = []
        for source in sources:
            query = self._readings(source).where(readings.c.ts.between(start_s, end_s)).order_by(readings.c.id)
            found += [*self.around(source, start_s, end_s), *(Reading(*row) for row in self._db.execute(query))]
        return found

    def around(self, source: str, start_s: float, end_s: float) -> list[Reading]:
        ts, newest = readings.c.ts, readings.c.id.desc()
        sides = (ts < start_s, ts.desc()), (ts > end_s, ts.asc())
        queries = (self._readings(source).where(side).order_by(order, newest).limit(1) for side, order in sides)
        return [Reading(*row) for query in queries for row in self._db.execute(query)]

    def quotes(self, start_s: float, end_s: float) -> list[Quote]:
        """Those that overlap, in the order of their arrival."""
        query = self._select(quotes, *(field.name for field in fields(Quote)))
        query = query.where(quotes.c.end_s > start_s, quotes.c.start_s < end_s).order_by(quotes.c.id)
        return [Quote(*row) for row in self._db.execute(query)]

    def slices(self, start_s: float, end_s: float) -> list[Slice]:
        query = self._select(slices, *_SLICE)
        query = query.where(slices.c.start_cycle.between(cycle_at(start_s), cycle_at(end_s) - 1))
        return [Slice(*row) for row in self._db.execute(query)]

    def purge(self, before_s: float) -> None:
        """Remove the raw rows from before this time, but for each source's last reading."""
        for source in self._db.scalars(self._select(readings, "source").distinct()).all():
            last_s = min([before_s, *(reading.ts for reading in self.around(source, before_s, before_s))])
            self._db.execute(
                readings.delete().where(
                    readings.c.site == self._site, readings.c.source == source, readings.c.ts < last_s
                )
            )
        self._db.execute(slices.delete().where(slices.c.site == self._site, slices.c.start_cycle < cycle_at(before_s)))
        self.set_mark("purged", before_s)

    def mark(self, name: str) -> float:
        return float(self._db.scalar(self._select(notes, "text").where(notes.c.name == name)) or 0)

    def set_mark(self, name: str, value: float) -> None:
        self.keep_payloads({name: repr(value)})

    def latest_payloads(self) -> dict[str, str]:
        return {name: text for name, text in self._db.execute(self._select(notes, "name", "text")) if "/" in name}

    def keep_payloads(self, texts: Mapping[str, str]) -> None:
        if texts:
            self._db.execute(notes.delete().where(notes.c.site == self._site, notes.c.name.in_(texts)))
            self._insert(notes, [{"name": name, "text": text} for name, text in texts.items()])

    def _readings(self, source: str) -> sa.Select:
        return self._select(readings, *(field.name for field in fields(Reading))).where(readings.c.source == source)
