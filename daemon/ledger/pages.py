"""Reads and writes one site's rows. Money is only ever added to."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, fields

import sqlalchemy as sa

from ...protocols.clock import cycle_at
from ...protocols.messages import Statement
from ...settlement import Period
from ..records import Reading, Slice
from ..statements import Heading
from .schema import entries, open_periods, readings, settlements, slices


class Pages:
    def __init__(self, connection: sa.Connection, site: str) -> None:
        self._db, self._site = connection, site

    def add_readings(self, new: Sequence[Reading]) -> None:
        self._insert(readings, [vars(reading) for reading in new])

    def add_slices(self, new: Sequence[Slice]) -> None:
        """A slice that is already there is skipped, so a batch whose outcome is unknown can be sent again."""
        if new:
            starts = [part.start_cycle for part in new]
            query = self._select(slices, "start_cycle").where(slices.c.start_cycle.between(min(starts), max(starts)))
            known = set(self._db.scalars(query))
            self._insert(slices, [vars(part) for part in new if part.start_cycle not in known])

    def readings(self, start_s: float, end_s: float) -> list[Reading]:
        """In the order of their arrival."""
        query = self._select(readings, *(field.name for field in fields(Reading)))
        query = query.where(readings.c.ts.between(start_s, end_s)).order_by(readings.c.id)
        return [Reading(*row) for row in self._db.execute(query)]

    def slices(self, start_s: int, end_s: int) -> list[Slice]:
        query = self._select(slices, *(field.name for field in fields(Slice)))
        query = query.where(slices.c.start_cycle.between(cycle_at(start_s), cycle_at(end_s) - 1))
        return [Slice(*row) for row in self._db.execute(query)]

    def open_periods(self, periods: set[tuple[int, int]]) -> None:
        known = set(self._db.scalars(self._select(open_periods, "start_s")))
        self._insert(open_periods, [{"start_s": start, "end_s": end} for start, end in periods if start not in known])

    def take_open_periods(self, ended_by: float | None) -> list[tuple[int, int]]:
        due = [open_periods.c.site == self._site]
        due += [] if ended_by is None else [open_periods.c.end_s <= ended_by]
        taken = self._db.execute(sa.select(open_periods.c.start_s, open_periods.c.end_s).where(*due)).all()
        if taken:
            self._db.execute(open_periods.delete().where(*due))
        return sorted((start, end) for start, end in taken)

    def add_settlement(
        self, heading: Heading, period: Period, amounts: dict[str, dict[str, int]], statements: Sequence[Statement]
    ) -> None:
        """If the period has been settled before, the new entries are the differences, and link to the last."""
        of_period = self._select(settlements, "id").where(settlements.c.start_s == heading.start_s)
        earlier = self._db.scalars(of_period.order_by(settlements.c.revision)).all()
        change = Counter({(line, account): n for line, accounts in amounts.items() for account, n in accounts.items()})
        for entry in self._db.execute(entries.select().where(entries.c.settlement_id.in_(earlier))):
            change[entry.line, entry.account] -= entry.amount_micro
        row = settlements.insert().values(
            **asdict(heading),
            revision=len(earlier),
            adjusts_id=earlier[-1] if earlier else None,
            inputs=asdict(period),
            statements=[statement.model_dump(exclude_unset=True) for statement in statements],
        )
        new_id = self._db.execute(row.returning(settlements.c.id)).scalar_one()
        self._db.execute(
            entries.insert(),
            [
                {"settlement_id": new_id, "line": line, "account": account, "amount_micro": amount}
                for (line, account), amount in change.items()
            ],
        )

    def _select(self, table: sa.Table, *columns: str) -> sa.Select:
        return sa.select(*(table.c[name] for name in columns)).where(table.c.site == self._site)

    def _insert(self, table: sa.Table, rows: list[dict]) -> None:
        if rows:
            self._db.execute(table.insert(), [{"site": self._site, **row} for row in rows])
