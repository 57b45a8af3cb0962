"""A database that several controllers share."""

import contextlib
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict

from controller.catalog.database import Database, Row, Table, UnavailableError
from controller.errors import UsageError

_TYPES = {"text": "text", "integer": "bigint", "real": "float8", "blob": "bytea", "serial": "bigserial"}
_DEFAULTS = {"connect_timeout": 5, "keepalives_idle": 5, "keepalives_interval": 2, "tcp_user_timeout": 15_000}
_SETTINGS = {"lock_timeout": "2s", "statement_timeout": "120s", "synchronous_commit": "on", "jit": "off"}
_CREATION_LOCK = 0x64796E726570  # "dynrep" in ASCII; taken so that two processes do not make a table at once
# A stalled process keeps its row locks, and would keep its partitions' next owner out. This ends dynrep's own
# sessions that have written and then gone silent. That is safe: their transactions roll back, and no command
# leaves before its commit.
_END_STALLED = """
    SELECT pg_terminate_backend(pid) FROM pg_stat_activity
    WHERE application_name = 'dynrep' AND datname = current_database() AND usename = current_user
      AND pid <> pg_backend_pid() AND backend_xid IS NOT NULL AND wait_event_type = 'Client'
      AND xact_start < clock_timestamp() - interval '2 seconds'
"""


class Postgres(Database):
    """One connection to PostgreSQL. Many rows travel as one array for each column, in one statement."""

    for_update = "FOR UPDATE"

    def __init__(self, url: str) -> None:
        try:
            given: dict[str, Any] = conninfo_to_dict(url)
        except psycopg.Error:  # its message would quote the password
            raise UsageError("catalog.url: not a PostgreSQL URL") from None
        self.place = f"PostgreSQL database {given.get('dbname', '')}".rstrip()
        options: dict[str, Any] = (
            _DEFAULTS | given | {"application_name": "dynrep", "client_encoding": "utf8"}
        )
        with self._errors():
            self._connection = psycopg.connect(autocommit=True, **options)
        try:
            for name, value in _SETTINGS.items():
                self.query("SELECT set_config(?, ?, false)", [name, value])
            if self.query("SHOW server_encoding")[0][0] not in ("UTF8", "SQL_ASCII"):
                raise UsageError(f"catalog.url: {self.place} must be encoded in UTF8, to hold any name")
        except BaseException:
            self.close()
            raise

    @contextlib.contextmanager
    def _errors(self) -> Iterator[None]:
        """Turn the errors that an operator can act on, or that may pass, into dynrep's own."""
        try:
            yield
        except psycopg.errors.InsufficientPrivilege as error:
            raise UsageError(f"catalog.url: {error.diag.message_primary}") from None
        except (psycopg.OperationalError, psycopg.InterfaceError, psycopg.InternalError) as error:
            if isinstance(error, psycopg.errors.LockNotAvailable):
                with contextlib.suppress(psycopg.Error):
                    self._connection.execute("ROLLBACK")
                    self._connection.execute(_END_STALLED)
            raise UnavailableError(f"{self.place}: {' '.join(str(error).split())}") from None

    def query(self, sql: str, parameters: Sequence[Any] = ()) -> list[Row]:
        with self._errors():
            cursor = self._connection.execute(sql.replace("?", "%b"), parameters or None, binary=True)
            return cursor.fetchall() if cursor.description else []

    @contextlib.contextmanager
    def transaction(self, write: bool = True) -> Iterator[None]:
        self.query("BEGIN" if write else "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
        try:
            yield
        except BaseException:
            with contextlib.suppress(psycopg.Error):
                self._connection.rollback()
            raise
        self.query("COMMIT")

    def has(self, table: Table) -> bool:
        # Not to_regclass: its cache can miss a table that another controller has just made.
        sql = "SELECT 1 FROM pg_tables WHERE schemaname = current_schema() AND tablename = ?::text"
        return bool(self.query(sql, [table.name]))

    def create(self, tables: Sequence[Table]) -> None:
        self.query("SELECT pg_advisory_xact_lock(?::bigint)::text", [_CREATION_LOCK])
        for table in tables:
            if self.has(table):
                continue
            # Names sort by their bytes, as in SQLite, whatever the database's locale.
            columns = ", ".join(
                f"{column} {_TYPES[kind]}" + (' COLLATE "C"' if kind == "text" else "")
                for column, kind in table.columns.items()
            )
            self.query(f"CREATE TABLE {table.name} ({columns}, PRIMARY KEY ({', '.join(table.key)}))")
            if table.index:
                self.query(f"CREATE INDEX {table.name}_index ON {table.name} ({', '.join(table.index)})")

    def put(self, table: Table, rows: Sequence[Row], replace: bool = True) -> None:
        if rows:
            columns = ", ".join(table.given)
            sql = f"INSERT INTO {table.name} ({columns}) SELECT * FROM {_unnest(table, table.given)}"
            self.query(f"{sql} {table.on_conflict(replace)}", _arrays(table, table.given, rows))

    def get(self, table: Table, keys: Collection[Any]) -> list[Row]:
        if not keys:
            return []
        first = table.key[0]
        sql = f"SELECT * FROM {table.name} WHERE {first} = ANY(?::{_array_type(table, first)})"
        return self.query(sql, [list(keys)])

    def delete(self, table: Table, keys: Sequence[Row]) -> None:
        if keys:
            match = f"({', '.join(table.key)}) IN (SELECT * FROM {_unnest(table, table.key)})"
            self.query(f"DELETE FROM {table.name} WHERE {match}", _arrays(table, table.key, keys))

    def close(self) -> None:
        self._connection.close()


def _array_type(table: Table, column: str) -> str:
    return f"{_TYPES[table.columns[column]].replace('serial', 'int')}[]"


def _unnest(table: Table, columns: list[str]) -> str:
    """SQL that makes rows again of the parameters that `_arrays` gives."""
    return f"unnest({', '.join(f'?::{_array_type(table, column)}' for column in columns)})"


def _arrays(table: Table, columns: list[str], rows: Sequence[Row]) -> list[list[Any]]:
    """The rows' values, as one list for each column."""
    arrays = []
    for column, values in zip(columns, zip(*rows, strict=True), strict=True):
        if table.columns[column] == "real":  # an array cannot mix whole numbers with floats
            arrays.append([None if value is None else float(value) for value in values])
        else:
            arrays.append(list(values))
    return arrays
