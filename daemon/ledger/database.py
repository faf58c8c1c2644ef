"""Opens a ledger, and brings it to the present format."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from sqlalchemy import event
from sqlalchemy.exc import DBAPIError

from ...protocols import InputError
from .pages import Pages
from .schema import settlements, slices

VERSION_TABLE = "gridtick_version"


class Ledger:
    """`location` is an SQLite file's path or URL. Raises InputError.

    A `reader` needs the file to exist, and does not take the write lock from a running daemon.
    """

    def __init__(self, location: Path | str, reader: bool = False) -> None:
        self.location = str(location)
        if "://" in self.location and not self.location.startswith("sqlite:///"):
            raise InputError("--ledger: give a file's path, or an sqlite:///PATH URL")
        path = Path(self.location.removeprefix("sqlite:///"))
        if reader and not (path.is_file() and path.stat().st_size):
            raise InputError(f"{path}: there is no such ledger")
        if not path.parent.is_dir():
            raise InputError(f"{path}: the folder {path.parent} does not exist. Make it first")
        self.engine = sa.create_engine(sa.URL.create("sqlite", database=str(path)))
        event.listen(self.engine, "connect", _configure)
        # Python's sqlite3 would leave CREATE TABLE outside the transaction, and a migration could stop half done.
        event.listen(
            self.engine,
            "begin",
            lambda connection: connection.exec_driver_sql("BEGIN" if reader else "BEGIN IMMEDIATE"),
        )
        try:
            self._upgrade()
        except DBAPIError as error:
            raise InputError(f"{path}: cannot be opened as a ledger: {error.orig}") from None
        except CommandError:
            raise InputError(f"{path}: was written by a later gridtick. Upgrade gridtick to open it") from None

    @contextmanager
    def pages(self, site: str) -> Iterator[Pages]:
        """One site's part of the ledger, in one transaction."""
        with self.engine.begin() as connection:
            yield Pages(connection, site)

    def sites(self) -> list[str]:
        with self.engine.begin() as connection:
            return sorted(connection.scalars(sa.union(sa.select(settlements.c.site), sa.select(slices.c.site))))

    def close(self) -> None:
        self.engine.dispose()

    def _upgrade(self) -> None:
        with self.engine.begin() as connection:
            tables = sa.inspect(connection).get_table_names()
            if tables and VERSION_TABLE not in tables:
                raise InputError(f"{self.location}: is another program's database. Give the ledger a file of its own")
            config = Config(attributes={"connection": connection, "version_table": VERSION_TABLE})
            config.set_main_option("script_location", str(Path(__file__).parent / "migrations").replace("%", "%%"))
            command.upgrade(config, "head")


def _configure(connection: Any, _: Any) -> None:
    connection.isolation_level = None
    connection.execute("PRAGMA foreign_keys = ON")
