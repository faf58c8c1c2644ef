"""What every part of the ledger does: it sees one site's rows, in one transaction."""

import sqlalchemy as sa


class Rows:
    def __init__(self, connection: sa.Connection, site: str) -> None:
        self._db, self._site = connection, site

    def _select(self, table: sa.Table, *columns: str) -> sa.Select:
        return sa.select(*(table.c[name] for name in columns)).where(table.c.site == self._site)

    def _insert(self, table: sa.Table, rows: list[dict]) -> None:
        if rows:
            self._db.execute(table.insert(), [{"site": self._site, **row} for row in rows])
