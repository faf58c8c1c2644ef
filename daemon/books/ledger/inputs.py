"""Reads and writes one site's raw inputs: slices with their setups, and quotes."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, fields
from operator import attrgetter

from pydantic import TypeAdapter

from ....protocols.clock import cycle_at
from ....protocols.terms import Quote
from ...control.tally import Slice
from ..metering import Setup
from .readings import ReadingPages
from .schema import quotes, setups, slices

_SLICE = [field.name for field in fields(Slice)]
_SETUP = TypeAdapter(Setup)


class InputPages(ReadingPages):
    def add_quotes(self, new: Sequence[Quote]) -> None:
        self._insert(quotes, [vars(quote) for quote in new])

    def add_slices(self, new: Sequence[Slice], setup_id: int | None = None) -> None:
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
        kept = [part for part in longest.values() if part.start_cycle in ends]
        values_of = attrgetter(*_SLICE)
        self._insert_many(slices, ["setup_id", *_SLICE], [(self._site, setup_id, *values_of(part)) for part in kept])

    def add_setup(self, setup: Setup) -> int:
        """Its id, which is that of the last one if the site has not changed."""
        last_id = self._db.scalar(self._select(setups, "id").order_by(setups.c.id.desc()).limit(1))
        if last_id is not None and self._setup(last_id) == setup:
            return last_id
        row = setups.insert().values(site=self._site, setup=asdict(setup))
        return self._db.execute(row.returning(setups.c.id)).scalar_one()

    def setup_before(self, cycle: int, since_cycle: int = 0) -> Setup | None:
        """That of the last slice which starts between the two."""
        query = self._select(slices, "setup_id").where(slices.c.start_cycle.between(since_cycle, cycle - 1))
        return self._setup(self._db.scalar(query.order_by(slices.c.start_cycle.desc()).limit(1)))

    def recorded_until(self) -> int | None:
        return self._db.scalar(self._select(slices, "end_cycle").order_by(slices.c.start_cycle.desc()).limit(1))

    def quotes(self, start_s: float, end_s: float) -> list[Quote]:
        """Those that overlap, in the order of their arrival."""
        query = self._select(quotes, *(field.name for field in fields(Quote)))
        query = query.where(quotes.c.end_s > start_s, quotes.c.start_s < end_s).order_by(quotes.c.id)
        return [Quote(*row) for row in self._db.execute(query)]

    def slices(self, start_s: float, end_s: float) -> list[Slice]:
        query = self._select(slices, *_SLICE)
        query = query.where(slices.c.start_cycle.between(cycle_at(start_s), cycle_at(end_s) - 1))
        return [Slice(*row) for row in self._db.execute(query)]

    def slices_by_setup(self, start_s: float, end_s: float) -> list[tuple[Setup | None, list[Slice]]]:
        """In order of time. Slices that were stored in format 1 have no setup."""
        query = self._select(slices, "setup_id", *_SLICE).order_by(slices.c.start_cycle, slices.c.member)
        query = query.where(slices.c.start_cycle.between(cycle_at(start_s), cycle_at(end_s) - 1))
        groups: dict[int | None, list[Slice]] = defaultdict(list)
        for setup_id, *row in self._db.execute(query):
            groups[setup_id].append(Slice(*row))
        return [(self._setup(setup_id), own) for setup_id, own in groups.items()]

    def purge(self, before_s: float) -> None:
        """Remove the raw rows from before this time, but for the readings that later periods still need."""
        self._purge_readings(before_s)
        self._db.execute(slices.delete().where(slices.c.site == self._site, slices.c.start_cycle < cycle_at(before_s)))
        self.set_mark("purged", before_s)

    def _setup(self, setup_id: int | None) -> Setup | None:
        if setup_id is None:
            return None
        return _SETUP.validate_python(self._db.scalar(self._select(setups, "setup").where(setups.c.id == setup_id)))
