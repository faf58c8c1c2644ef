"""Reads and writes one site's demand-response events."""

from collections.abc import Sequence

from pydantic import TypeAdapter

from ..events import Decided
from ..records import Call
from .rows import Rows
from .schema import calls, events

_CALL, _DECIDED = TypeAdapter(Call), TypeAdapter(Decided)


class EventPages(Rows):
    def add_calls(self, new: Sequence[Call]) -> None:
        self._insert(calls, [{"call": _CALL.dump_python(call), "event_id": None} for call in new])

    def waiting(self) -> list[list[Call]]:
        """The instructions that have had no decision, grouped by their stretch of time, in the order of arrival."""
        groups: dict[tuple[float, float], list[Call]] = {}
        for _, call in self._waiting():
            groups.setdefault((call.start_s, call.end_s), []).append(call)
        return list(groups.values())

    def add(self, decided: Decided, answered_calls: int) -> None:
        """An instruction that has come since the decision was begun is still waiting afterwards."""
        span = decided.start_s, decided.end_s
        row = events.insert().values(
            site=self._site, start_s=span[0], end_s=span[1], event=_DECIDED.dump_python(decided)
        )
        new_id = self._db.execute(row.returning(events.c.id)).scalar_one()
        answered = [number for number, call in self._waiting() if (call.start_s, call.end_s) == span][:answered_calls]
        self._db.execute(calls.update().where(calls.c.id.in_(answered)).values(event_id=new_id))

    def overlapping(self, start_s: float, end_s: float) -> list[Decided]:
        query = self._select(events, "event").where(events.c.end_s > start_s, events.c.start_s < end_s)
        return [_DECIDED.validate_python(event) for event in self._db.scalars(query.order_by(events.c.id))]

    def routed(self, start_s: float, end_s: float) -> list[Decided]:
        return [event for event in self.overlapping(start_s, end_s) if event.routes]

    def _waiting(self) -> list[tuple[int, Call]]:
        query = self._select(calls, "id", "call").where(calls.c.event_id.is_(None)).order_by(calls.c.id)
        return [(number, _CALL.validate_python(call)) for number, call in self._db.execute(query)]
