"""Reads and writes one site's readings. Of two with one time, the one stored later is a correction."""

from collections.abc import Iterable, Sequence
from dataclasses import fields
from operator import attrgetter

import sqlalchemy as sa

from ..clocks import Fall
from ..metering.energy import LOOK_BACK_S, READINGS_AFTER, READINGS_BEFORE, Samples
from ..records import Reading
from .notes import NotePages
from .schema import readings

_READING = [field.name for field in fields(Reading)]
_OF_SOURCE = "FROM readings WHERE site = ? AND source = ?"


class ReadingPages(NotePages):
    def add_readings(self, new: Sequence[Reading]) -> None:
        purged_s = self.mark("purged") if new else 0
        values_of = attrgetter(*_READING)
        rows = [(self._site, *values_of(reading)) for reading in new if reading.ts >= purged_s]
        self._insert_many(readings, _READING, rows)

    def move_readings(self, source: str, fall: Fall) -> None:
        moved = readings.update().where(
            readings.c.site == self._site,
            readings.c.source == source,
            readings.c.ts.between(fall.first_s, fall.last_s),
            readings.c.received_s >= fall.received_s,
        )
        stamped_s = sa.func.coalesce(readings.c.stamped_s, readings.c.ts)
        self._db.execute(moved.values(stamped_s=stamped_s, ts=readings.c.ts + fall.by_s))

    def readings(self, sources: Iterable[str], start_s: float, end_s: float) -> list[Reading]:
        """Those of the stretch, and the nearest on each side however far off. A correction follows its original."""
        found = []
        for source in sources:
            query = self._of(source, *_READING).where(readings.c.ts.between(start_s, end_s)).order_by(readings.c.id)
            found += [*self.around(source, start_s, end_s), *(Reading(*row) for row in self._db.execute(query))]
        return found

    def around(self, source: str, start_s: float, end_s: float) -> list[Reading]:
        query = self._of(source, *_READING).limit(1)
        before = query.where(readings.c.ts < start_s).order_by(readings.c.ts.desc(), readings.c.id.desc())
        after = query.where(readings.c.ts > end_s).order_by(readings.c.ts, readings.c.id.desc())
        return [Reading(*row) for side in (before, after) for row in self._db.execute(side)]

    def samples(self, source: str, start_s: float, end_s: float) -> Samples:
        """Those of the stretch, and the few on each side that bear on it. The nearest count however far off."""
        first_s = self._first_needed(source, start_s)
        last_s = max([end_s, *self.times_after(source, end_s, READINGS_AFTER)])
        export = "NULL" if self._is_format_1 else "export_kwh"
        sql = f"SELECT ts, p_kw, energy_kwh, {export} {_OF_SOURCE} AND ts BETWEEN ? AND ? ORDER BY ts, id"
        return Samples.of_rows(self._fetch(sql, self._site, source, first_s, last_s))

    def newest_readings(self, source: str, count: int) -> list[Reading]:
        """In order of time."""
        query = self._of(source, *_READING).order_by(readings.c.ts.desc(), readings.c.id.desc()).limit(count)
        return [Reading(*row) for row in reversed(self._db.execute(query).all())]

    def times_before(self, source: str, time_s: float, count: int) -> list[float]:
        """The nearest first."""
        sql = f"SELECT DISTINCT ts {_OF_SOURCE} AND ts < ? ORDER BY ts DESC LIMIT ?"
        return [ts for (ts,) in self._fetch(sql, self._site, source, time_s, count)]

    def times_after(self, source: str, time_s: float, count: int) -> list[float]:
        """The nearest first."""
        sql = f"SELECT DISTINCT ts {_OF_SOURCE} AND ts > ? ORDER BY ts LIMIT ?"
        return [ts for (ts,) in self._fetch(sql, self._site, source, time_s, count)]

    def _purge_readings(self, before_s: float) -> None:
        for source in self._db.scalars(self._select(readings, "source").distinct()).all():
            kept_from_s = self._first_needed(source, before_s)
            old = readings.c.site == self._site, readings.c.source == source, readings.c.ts < kept_from_s
            self._db.execute(readings.delete().where(*old))

    def _first_needed(self, source: str, start_s: float) -> float:
        """The time of the earliest reading that bears on a stretch with this start."""
        before = self.times_before(source, start_s, READINGS_BEFORE)
        return min([start_s, *before[:1], *(ts for ts in before if ts >= start_s - LOOK_BACK_S)])

    def _of(self, source: str, *columns: str) -> sa.Select:
        return self._select(readings, *columns).where(readings.c.source == source)
