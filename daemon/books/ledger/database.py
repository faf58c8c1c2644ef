"""Opens a ledger on SQLite or PostgreSQL, brings it to the present format, and keeps two daemons off one site."""

import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy import event
from sqlalchemy.exc import ArgumentError, DBAPIError

from ....protocols import InputError
from ....protocols.extras import require_extra
from .pages import Pages
from .rows import read_as
from .schema import FORMAT, metadata, settlements, slices

VERSION_TABLE = "gridtick_version"
_CLAIM, _WRITE, _MIGRATE = 1, 2, 3  # Kinds of PostgreSQL advisory lock.

# Each side gives the other up after about 25 s of silence, so a dead host's claim does not outlive it for hours.
_IDLE_S = 10
_PROBE_EVERY_S = 5
_PROBES = 3
_GIVE_UP_MS = (_IDLE_S + _PROBES * _PROBE_EVERY_S) * 1000
_CLIENT_SETTINGS = {
    "connect_timeout": 5,
    "keepalives": 1,
    "keepalives_idle": _IDLE_S,
    "keepalives_interval": _PROBE_EVERY_S,
    "keepalives_count": _PROBES,
    "tcp_user_timeout": _GIVE_UP_MS,
}
_SERVER_SETTINGS = {
    "tcp_keepalives_idle": _IDLE_S,
    "tcp_keepalives_interval": _PROBE_EVERY_S,
    "tcp_keepalives_count": _PROBES,
    "tcp_user_timeout": _GIVE_UP_MS,
}

# As Alembic makes it.
_VERSION = sa.Table(VERSION_TABLE, sa.MetaData(), sa.Column("version_num", sa.String(32), primary_key=True))


class Ledger:
    """`location` is an SQLite file's path or URL, or a postgresql:// URL. Raises InputError.

    For a `reader`, the ledger must exist, and is left in its own format. Reading never holds up a daemon.
    """

    def __init__(self, location: Path | str, reader: bool = False) -> None:
        self.location = str(location)
        self._claim: sqlite3.Connection | sa.Connection | None = None
        self._format = FORMAT
        path = self.location.removeprefix("sqlite:///")
        self._path = None if "://" in path else Path(path)
        self.engine = _sqlite(self._path, reader) if self._path else _postgresql(self.location)
        self.name = str(self._path or self.engine.url.set(query={}).render_as_string(hide_password=True))
        try:
            self._upgrade(reader)
        except DBAPIError as error:
            raise InputError(f"{self.name}: cannot be opened as a ledger: {str(error.orig).splitlines()[0]}") from None

    @contextmanager
    def pages(self, site: str, write: bool = True) -> Iterator[Pages]:
        """One site's part of the ledger, in one transaction. Those that write take turns."""
        with self._transaction(write, _WRITE, site) as connection:
            if self._format < FORMAT:  # A daemon may have upgraded it since.
                self._format = self._stored_format(connection)
            read_as(connection, self._format)
            yield Pages(connection, site)

    def sites(self) -> list[str]:
        with self._transaction(write=False) as connection:
            return sorted(connection.scalars(sa.union(sa.select(settlements.c.site), sa.select(slices.c.site))))

    def claim(self, site: str) -> None:
        """Be the one daemon of this SQLite file, or of this site in PostgreSQL, until closed or dead."""
        if self._path:
            if self._claim is None:
                # A lock on an empty database beside the ledger works wherever SQLite does.
                claim = sqlite3.connect(f"{self._path.resolve()}-lock", timeout=1, isolation_level=None)
                with suppress(sqlite3.OperationalError):
                    claim.executescript("PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE")
                    self._claim = claim
        else:
            self._claim_in_postgresql(site)
        if self._claim is None:
            for_site = "" if self._path else f" for {site}"
            raise InputError(f"{self.name}: another daemon is using it{for_site}. Stop that one first")

    def close(self) -> None:
        if self._claim:
            self._claim.close()
        self._claim = None
        self.engine.dispose()

    def _claim_in_postgresql(self, site: str) -> None:
        """The lock goes with its connection, as when the server restarts. It is then taken again."""
        held = self._claim
        self._claim = None
        if isinstance(held, sa.Connection):
            with suppress(DBAPIError):
                held.exec_driver_sql("SELECT 1")
                self._claim = held
                return
        claim = self.engine.connect().execution_options(isolation_level="AUTOCOMMIT")
        if claim.scalar(sa.select(sa.func.pg_try_advisory_lock(_CLAIM, _key(site)))):
            self._claim = claim
        else:
            claim.close()

    @contextmanager
    def _transaction(self, write: bool, kind: int = _WRITE, site: str = "") -> Iterator[sa.Connection]:
        with self.engine.connect() as connection:
            if not (self._path or write):
                connection.execution_options(isolation_level="REPEATABLE READ")
            with connection.begin():
                if self._path:
                    # Python's sqlite3 would leave reads and CREATE TABLE outside the transaction.
                    connection.exec_driver_sql("BEGIN IMMEDIATE" if write else "BEGIN")
                elif write:
                    connection.execute(sa.select(sa.func.pg_advisory_xact_lock(kind, _key(site))))
                yield connection

    def _upgrade(self, reader: bool) -> None:
        with self._transaction(not reader, _MIGRATE) as connection:
            tables = sa.inspect(connection).get_table_names()
            if VERSION_TABLE in tables:
                self._format = self._stored_format(connection)
            elif tables:
                raise InputError(f"{self.name}: is another program's database. Give the ledger one of its own")
            elif reader:
                raise InputError(f"{self.name}: there is no such ledger")
            else:
                metadata.create_all(connection)
                _VERSION.create(connection)
                connection.execute(_VERSION.insert().values(version_num=str(FORMAT)))
            if self._format < FORMAT and not reader:
                migrate(connection, "head")
                self._format = FORMAT
        if self._path and not reader:
            # Another process may be making the same change just now.
            with self.engine.connect() as connection, suppress(DBAPIError):
                connection.exec_driver_sql("PRAGMA journal_mode = WAL")

    def _stored_format(self, connection: sa.Connection) -> int:
        stored = connection.scalar(sa.select(_VERSION.c.version_num))
        if stored not in [str(known) for known in range(1, FORMAT + 1)]:
            raise InputError(f"{self.name}: was written by a later gridtick. Upgrade gridtick to open it")
        return int(stored)


def migrate(connection: sa.Connection, revision: str) -> None:
    """Alembic is slow to import, so only an upgrade does."""
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection, "version_table": VERSION_TABLE})
    config.set_main_option("script_location", str(Path(__file__).parent / "migrations").replace("%", "%%"))
    command.upgrade(config, revision)


def _key(site: str) -> int:
    return zlib.crc32(site.encode()) >> 1


def _sqlite(path: Path, reader: bool) -> sa.Engine:
    if reader and not path.is_file():
        raise InputError(f"{path}: there is no such ledger")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist. Make it first")

    def configure(connection: Any, _: Any) -> None:
        connection.isolation_level = None
        connection.executescript("PRAGMA foreign_keys = ON; PRAGMA synchronous = FULL")

    engine = sa.create_engine(sa.URL.create("sqlite", database=str(path)))
    event.listen(engine, "connect", configure)
    return engine


def _postgresql(location: str) -> sa.Engine:
    try:
        url = sa.make_url(location)
    except (ArgumentError, ValueError):
        url = None
    if url is None or url.get_backend_name() not in ("postgresql", "postgres"):
        raise InputError("--ledger: give a file's path, or a URL like postgresql://USER@HOST/DATABASE")
    require_extra("postgres", "--ledger: PostgreSQL")

    def configure(connection: Any, _: Any) -> None:
        """Every connection, since one that dies in a transaction holds the lock for writing."""
        for name, value in _SERVER_SETTINGS.items():
            connection.execute(f"SET {name} = {value}")
        connection.commit()

    settings = {name: value for name, value in _CLIENT_SETTINGS.items() if name not in url.query}
    engine = sa.create_engine(url.set(drivername="postgresql+psycopg"), pool_pre_ping=True, connect_args=settings)
    event.listen(engine, "connect", configure)
    return engine
