"""A database in one file."""

import contextlib
import fcntl
import sqlite3
from collections.abc import Collection, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import IO, Any

from controller.catalog.database import DamagedError, Database, Row, Table, UnavailableError
from controller.errors import UsageError

_TYPES = {"text": "TEXT", "integer": "INTEGER", "real": "REAL", "blob": "BLOB", "serial": "INTEGER"}
_KEYS_PER_QUERY = 512
_ROWS_PER_STATEMENT = 128
# Errors that may be gone at the next attempt.
_PASSING = ("SQLITE_BUSY", "SQLITE_LOCKED", "SQLITE_FULL", "SQLITE_IOERR", "SQLITE_PROTOCOL")
_ADVICE = "If it is the catalog, `dynrep recover` builds a new one"


class NotADatabaseError(DamagedError, UsageError):
    """The file's first page is damaged, or the path names some other file."""


class InUseError(UsageError):
    """A controller has locked the file."""


class Sqlite(Database):
    """The database of a single controller. Other processes may read it, and write now and then."""

    for_update = ""  # a writing transaction has locked the whole file already

    def __init__(self, path: Path | None) -> None:
        """With no `path` the database is in memory."""
        self.place = ":memory:" if path is None else str(path)
        self._inserts: dict[tuple[str, int, bool], str] = {}  # by table, number of rows, and `replace`
        with self._errors():
            self._connection = sqlite3.connect(
                self.place, timeout=10, isolation_level=None, check_same_thread=False, cached_statements=256
            )
            try:
                self._connection.execute("PRAGMA journal_mode = WAL")
                # FULL, because a command must never outlive the commit that justified it.
                self._connection.execute("PRAGMA synchronous = FULL")
                self._connection.execute("PRAGMA cache_size = -65536")  # in KiB
                # A checkpoint holds up the commit that starts it, so keep them rare: one for each 128 MiB.
                self._connection.execute("PRAGMA wal_autocheckpoint = 32000")
            except sqlite3.Error:
                self._connection.close()
                raise

    @contextlib.contextmanager
    def _errors(self) -> Iterator[None]:
        """Turn the errors that an operator can act on into dynrep's own."""
        try:
            yield
        except sqlite3.DatabaseError as error:
            name = getattr(error, "sqlite_errorname", "")
            if name.startswith(_PASSING):
                raise UnavailableError(f"{self.place}: {error}") from None
            if name.startswith(("SQLITE_CANTOPEN", "SQLITE_READONLY")):
                raise UsageError(f"cannot use the database {self.place}: {error}") from None
            if name.startswith("SQLITE_NOTADB"):
                raise NotADatabaseError(f"cannot use the database {self.place}: {error}. {_ADVICE}") from None
            if name.startswith("SQLITE_CORRUPT"):
                raise DamagedError(f"{self.place} is damaged ({error}). {_ADVICE}") from None
            raise

    def query(self, sql: str, parameters: Sequence[Any] = ()) -> list[Row]:
        with self._errors():
            return self._connection.execute(sql, parameters).fetchall()

    @contextlib.contextmanager
    def transaction(self, write: bool = True) -> Iterator[None]:
        self.query("BEGIN IMMEDIATE" if write else "BEGIN")
        try:
            yield
            self.query("COMMIT")
        finally:
            if self._connection.in_transaction:
                self.query("ROLLBACK")

    def has(self, table: Table) -> bool:
        return bool(self.query("SELECT 1 FROM sqlite_master WHERE name = ?", [table.name]))

    def create(self, tables: Sequence[Table]) -> None:
        for table in tables:
            columns = ", ".join(f"{column} {_TYPES[kind]}" for column, kind in table.columns.items())
            # Large rows within the key's own tree would make it deep.
            layout = "" if {"serial", "blob"} & set(table.columns.values()) else "WITHOUT ROWID"
            key = ", ".join(table.key)
            self.query(f"CREATE TABLE IF NOT EXISTS {table.name} ({columns}, PRIMARY KEY ({key})) {layout}")
            if table.index:
                on = f"{table.name} ({', '.join(table.index)})"
                self.query(f"CREATE INDEX IF NOT EXISTS {table.name}_index ON {on}")

    def put(self, table: Table, rows: Sequence[Row], replace: bool = True) -> None:
        # Many rows to a statement: executemany gives up the interpreter's lock for each one.
        start = 0
        while start < len(rows):
            # A power of two, so that a few prepared statements serve every call.
            count = min(_ROWS_PER_STATEMENT, 1 << ((len(rows) - start).bit_length() - 1))
            values = list(chain.from_iterable(rows[start : start + count]))
            self.query(self._insert_sql(table, count, replace), values)
            start += count

    def _insert_sql(self, table: Table, count: int, replace: bool) -> str:
        key = (table.name, count, replace)
        if key not in self._inserts:
            columns = ", ".join(table.given)
            row = f"({','.join('?' * len(table.given))})"
            values = ",".join([row] * count)
            conflict = table.on_conflict(replace)
            # Any error ends the transaction anyway, so SQLite need keep no journal to undo this statement.
            self._inserts[key] = (
                f"INSERT OR ROLLBACK INTO {table.name} ({columns}) VALUES {values} {conflict}"
            )
        return self._inserts[key]

    def get(self, table: Table, keys: Collection[Any]) -> list[Row]:
        wanted = list(keys)
        rows = []
        for start in range(0, len(wanted), _KEYS_PER_QUERY):
            some = wanted[start : start + _KEYS_PER_QUERY]
            # Padded to a power of two, so that a few prepared statements serve every call.
            some += [None] * (2 ** (len(some) - 1).bit_length() - len(some))
            marks = ",".join("?" * len(some))
            rows += self.query(f"SELECT * FROM {table.name} WHERE {table.key[0]} IN ({marks})", some)
        return rows

    def delete(self, table: Table, keys: Sequence[Row]) -> None:
        if keys:
            match = " AND ".join(f"{column} = ?" for column in table.key)
            with self._errors():
                self._connection.executemany(f"DELETE FROM {table.name} WHERE {match}", keys)

    def close(self) -> None:
        self._connection.close()


def lock_for_controller(path: Path) -> IO[bytes]:
    """Keep other controllers off the file until the result is closed or the process ends."""
    real = path.resolve()
    try:
        lock = real.with_name(f"{real.name}.lock").open("ab")
    except OSError as error:
        raise UsageError(f"catalog.path: cannot use {path}: {error.strerror}") from None
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        lock.close()
        raise InUseError(
            f"another controller is using the SQLite catalog {path}. Stop it first, or set catalog.url: "
            "only PostgreSQL can be shared"
        ) from None
    return lock
