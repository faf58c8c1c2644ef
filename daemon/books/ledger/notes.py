"""Reads and writes one site's notes: marks, each topic's last payload, and what is known of meters' clocks."""

from collections.abc import Mapping

from pydantic import TypeAdapter

from ..clocks import MeterClock
from .rows import Rows
from .schema import notes

_CLOCKS = TypeAdapter(dict[str, MeterClock])


class NotePages(Rows):
    def mark(self, name: str) -> float:
        return float(self._note(name) or 0)

    def set_mark(self, name: str, value: float) -> None:
        self.keep_payloads({name: repr(value)})

    def latest_payloads(self) -> dict[str, str]:
        return {name: text for name, text in self._db.execute(self._select(notes, "name", "text")) if "/" in name}

    def keep_payloads(self, texts: Mapping[str, str]) -> None:
        if texts:
            self._db.execute(notes.delete().where(notes.c.site == self._site, notes.c.name.in_(texts)))
            self._insert(notes, [{"name": name, "text": text} for name, text in texts.items()])

    def clocks(self) -> dict[str, MeterClock]:
        """By source, those that are behind or in doubt."""
        return _CLOCKS.validate_json(self._note("clocks") or "{}")

    def keep_clock(self, source: str, clock: MeterClock | None) -> None:
        clocks = {other: own for other, own in self.clocks().items() if other != source}
        if clock:
            clocks[source] = clock
        self.keep_payloads({"clocks": _CLOCKS.dump_json(clocks).decode()})

    def _note(self, name: str) -> str | None:
        return self._db.scalar(self._select(notes, "text").where(notes.c.name == name))
