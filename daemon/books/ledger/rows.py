"""What every part of the ledger does: it sees one site's rows, in one transaction."""

from collections.abc import Sequence

import sqlalchemy as sa

from .schema import ADDED_IN_FORMAT_2, FORMAT

_FORMAT_KEY = "gridtick_format"


def read_as(connection: sa.Connection, ledger_format: int) -> None:
    """A reader leaves an older ledger as it is. The columns that it lacks are then read as their defaults."""
    connection.info[_FORMAT_KEY] = ledger_format


class Rows:
    def __init__(self, connection: sa.Connection, site: str) -> None:
        self._db = connection
        self._site = site
        self._is_format_1 = connection.info.get(_FORMAT_KEY, FORMAT) == 1

    def _select(self, table: sa.Table, *columns: str) -> sa.Select:
        return sa.select(*(self._column(table, name) for name in columns)).where(table.c.site == self._site)

    def _column(self, table: sa.Table, name: str) -> sa.ColumnElement:
        if self._is_format_1 and name in ADDED_IN_FORMAT_2:
            return sa.null() if table.c[name].nullable else sa.literal(0.0)
        return table.c[name]

    def _insert(self, table: sa.Table, rows: list[dict]) -> None:
        if rows:
            self._db.execute(table.insert(), [{"site": self._site, **row} for row in rows])

    def _insert_many(self, table: sa.Table, columns: Sequence[str], rows: list[tuple]) -> None:
        """Each row starts with the site. There can be tens of thousands, so they go straight to the driver."""
        if rows:
            values = ", ".join("?" for _ in rows[0])
            sql = f"INSERT INTO {table.name} (site, {', '.join(columns)}) VALUES ({values})"
            self._db.exec_driver_sql(self._for_driver(sql), rows)

    def _fetch(self, sql: str, *values: object) -> list[tuple]:
        """For the queries that run most often, where building them and their rows would cost more than they do."""
        with self._db.exec_driver_sql(self._for_driver(sql), values) as result:
            assert result.cursor
            return list(result.cursor.fetchall())

    def _for_driver(self, sql: str) -> str:
        return sql if self._db.dialect.paramstyle == "qmark" else sql.replace("?", "%s")
