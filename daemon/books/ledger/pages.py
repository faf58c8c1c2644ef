"""Reads and writes one site's periods and plans. Money is only ever added to."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import asdict, dataclass
from datetime import date
from itertools import groupby

import sqlalchemy as sa
from pydantic import TypeAdapter

from ....protocols.clock import cycle_at, time_of
from ....protocols.messages import Plan, Statement
from ..statements import Sheet
from .events import EventPages
from .inputs import InputPages
from .schema import entries, open_periods, plans, settlements, slices

_SHEET = TypeAdapter(Sheet)
_FOR_EVER = 2**40


@dataclass(frozen=True)
class Revision:
    """One settlement of a period. The first is number 0, and each later one adjusts the one before."""

    id: int
    number: int
    adjusts_id: int | None
    settled_at: float
    sheet: Sheet
    statements: list[Statement]


class Pages(InputPages):
    @property
    def events(self) -> EventPages:
        return EventPages(self._db, self._site)

    def open_periods(self, times_s: Collection[float], period_s: int) -> None:
        """Open the period of each time. One that is already known keeps its length, even if the setting changed."""
        if not times_s:
            return
        self.reopen({(time_s, time_s + 0.001) for time_s in times_s})
        known = self._known_periods(min(times_s) - 3600, max(times_s) + 3600)
        for time_s in sorted(times_s):
            if not any(start <= time_s < end for start, end in known):
                start = int(time_s // period_s * period_s)
                end = min([start + period_s, *(other for other, _ in known if other > time_s)])
                start = max([start, *(other for _, other in known if other <= time_s)])
                self._insert(open_periods, [{"start_s": start, "end_s": end}])
                known.append((start, end))

    def end_period(self, time_s: int) -> None:
        """End the period that holds this time here. What is left of it becomes a period of its own."""
        for start, end in self._known_periods(time_s, time_s + 1):
            if start < time_s < end:
                self.close_period(start)
                self._insert(open_periods, [{"start_s": start, "end_s": time_s}, {"start_s": time_s, "end_s": end}])

    def reopen(self, spans: Collection[tuple[float, float]], not_before_s: float | None = None) -> None:
        """Open each settled period that overlaps one of the spans. It is not due again before `not_before_s`."""
        if not spans:
            return
        first_s = min(start for start, _ in spans)
        last_s = max(end for _, end in spans)

        def touched(table: sa.Table) -> dict[int, int]:
            near = self._periods(table, first_s, last_s)
            return {start: end for start, end in near if any(start < to and since < end for since, to in spans)}

        already = touched(open_periods)
        if already:
            own = open_periods.c.site == self._site, open_periods.c.start_s.in_(already)
            news = sa.func.coalesce(open_periods.c.news, 0) + 1
            self._db.execute(open_periods.update().where(*own).values(news=news))
        settled = touched(settlements)
        if settled:
            still_open = {start for start, _ in self._periods(open_periods)}
            rows = [{"start_s": start, "end_s": end} for start, end in settled.items() if start not in still_open]
            self._insert(open_periods, [row | {"not_before_s": not_before_s} for row in rows])

    def news_of(self, start_s: int) -> tuple | None:
        """Of an open period: a value that changes whenever something is stored that bears on it."""
        query = self._select(open_periods, "end_s", "news").where(open_periods.c.start_s == start_s)
        return next(map(tuple, self._db.execute(query)), None)

    def is_open(self, start_s: int) -> bool:
        return any(start == start_s for start, _ in self._periods(open_periods))

    def periods_due(self, ended_by: float | None, now_s: float | None = None) -> list[tuple[int, int]]:
        """With `now_s`, those that are waiting for a meter's next reading are left out."""
        query = self._select(open_periods, "start_s", "end_s", "not_before_s").order_by(open_periods.c.start_s)
        return [
            (start, end)
            for start, end, not_before_s in self._db.execute(query)
            if (ended_by is None or end <= ended_by) and (now_s is None or (not_before_s or 0) <= now_s)
        ]

    def close_period(self, start_s: int) -> None:
        self._db.execute(
            open_periods.delete().where(open_periods.c.site == self._site, open_periods.c.start_s == start_s)
        )

    def unpublished(self) -> list[Statement]:
        query = self._select(settlements, "statements").where(settlements.c.id > int(self.mark("published")))
        return [
            Statement.model_validate(one) for row in self._db.scalars(query.order_by(settlements.c.id)) for one in row
        ]

    def mark_published(self) -> None:
        last_id = self._db.scalar(self._select(settlements, "id").order_by(settlements.c.id.desc()).limit(1))
        self.set_mark("published", last_id or 0)

    def settled_periods(self, start_s: float = 0, end_s: float = _FOR_EVER) -> list[tuple[int, int]]:
        return self._periods(settlements, start_s, end_s)

    def unaccounted_minutes(self) -> list[float]:
        """The times of trades that are in no period, open or settled."""
        time = slices.c.start_cycle / float(cycle_at(1))
        query = self._select(slices, "start_cycle").distinct().order_by(slices.c.start_cycle)
        for table in (settlements, open_periods):
            within = table.c.site == self._site, table.c.start_s.between(time - 3600, time), table.c.end_s > time
            query = query.where(~sa.exists().where(*within))
        return [time_of(cycle) for cycle in self._db.scalars(query)]

    def revisions(self, start_s: float, end_s: float | None = None) -> list[Revision]:
        """Of the periods that start in this stretch, or at this time, in order."""
        query = settlements.select().where(settlements.c.site == self._site, settlements.c.start_s >= start_s)
        query = query.where(settlements.c.start_s < (end_s or start_s + 1))
        return [
            Revision(
                row.id,
                row.revision,
                row.adjusts_id,
                row.settled_at,
                _SHEET.validate_python(row.sheet),
                [Statement.model_validate(statement) for statement in row.statements],
            )
            for row in self._db.execute(query.order_by(settlements.c.start_s, settlements.c.revision))
        ]

    def last_revision_id(self, start_s: int) -> int | None:
        query = self._select(settlements, "id").where(settlements.c.start_s == start_s)
        return self._db.scalar(query.order_by(settlements.c.revision.desc()).limit(1))

    def sheet_before(self, start_s: int) -> Sheet | None:
        """The last sheet of the period that ends at this time."""
        query = self._select(settlements, "sheet").where(
            settlements.c.start_s.between(start_s - 3600, start_s - 1), settlements.c.end_s == start_s
        )
        sheet = self._db.scalar(query.order_by(settlements.c.revision.desc()).limit(1))
        return None if sheet is None else _SHEET.validate_python(sheet)

    def sheets(self, start_s: float) -> Iterator[Sheet]:
        """Each later period's last sheet, in order and one at a time."""
        query = self._select(settlements, "start_s", "sheet").where(settlements.c.start_s >= start_s)
        rows = self._db.execute(
            query.order_by(settlements.c.start_s, settlements.c.revision).execution_options(yield_per=24)
        )
        return (_SHEET.validate_python(list(same)[-1].sheet) for _, same in groupby(rows, lambda row: row.start_s))

    def entries(self, revision_id: int) -> dict[tuple[str, str], int]:
        """Micro-units by line and account. An adjustment's are the differences from the revision before."""
        rows = self._db.execute(entries.select().where(entries.c.settlement_id == revision_id))
        return {(row.line, row.account): row.amount_micro for row in rows}

    def sums(self, start_s: float = 0, end_s: float = _FOR_EVER) -> dict[str, dict[str, int]]:
        """Micro-units by account and line, over the periods that start in this stretch, adjustments included."""
        query = sa.select(entries.c.account, entries.c.line, sa.func.sum(entries.c.amount_micro)).join(settlements)
        query = query.where(
            settlements.c.site == self._site, settlements.c.start_s >= start_s, settlements.c.start_s < end_s
        )
        sums: dict[str, dict[str, int]] = {}
        for account, line, micro in self._db.execute(query.group_by(entries.c.account, entries.c.line)):
            sums.setdefault(account, {})[line] = int(micro)
        return sums

    def add_revision(
        self, sheet: Sheet, amounts: dict[str, dict[str, int]], statements: Sequence[Statement], last: Revision | None
    ) -> None:
        change = Counter({(line, account): n for line, accounts in amounts.items() for account, n in accounts.items()})
        for earlier in self.revisions(sheet.heading.start_s):
            change.subtract(self.entries(earlier.id))
        row = settlements.insert().values(
            site=self._site,
            start_s=sheet.heading.start_s,
            end_s=sheet.heading.end_s,
            revision=statements[0].revision,
            adjusts_id=last and last.id,
            settled_at=statements[0].ts,
            sheet=asdict(sheet),
            statements=[statement.model_dump(exclude_unset=True) for statement in statements],
        )
        new_id = self._db.execute(row.returning(settlements.c.id)).scalar_one()
        rows = [{"line": line, "account": account, "amount_micro": n} for (line, account), n in change.items()]
        self._db.execute(entries.insert().values(settlement_id=new_id), rows)

    def has_plan(self, day: date) -> bool:
        return self._db.scalar(self._select(plans, "day").where(plans.c.day == day.isoformat())) is not None

    def add_plan(self, plan: Plan) -> None:
        self._insert(plans, [{"day": plan.day, "plan": plan.model_dump()}])

    def _known_periods(self, start_s: float, end_s: float) -> list[tuple[int, int]]:
        """Settled or open. One that has been ended early is as long as it is now."""
        ends = dict(self._periods(settlements, start_s, end_s)) | dict(self._periods(open_periods))
        return list(ends.items())

    def _periods(self, table: sa.Table, start_s: float = 0, end_s: float = _FOR_EVER) -> list[tuple[int, int]]:
        # No period is longer than an hour, which lets the index on the start do the work. A later revision may have
        # ended the period early.
        sql = f"SELECT start_s, MIN(end_s) FROM {table.name} WHERE site = ? AND start_s >= ? AND start_s < ?"
        rows = self._fetch(f"{sql} GROUP BY start_s ORDER BY start_s", self._site, start_s - 3600, end_s)
        return [(start, end) for start, end in rows if end > start_s]
