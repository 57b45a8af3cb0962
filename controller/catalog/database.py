"""The little that the catalog and the audit ask of a database. SQL uses `?` for its parameters."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Literal

from controller.errors import DynrepError

Row = tuple[Any, ...]
Kind = Literal["text", "integer", "real", "blob", "serial"]


class UnavailableError(DynrepError):
    """The database is unreachable, busy or full. Trying again may work, on a new connection."""


class DamagedError(DynrepError):
    """What the database holds cannot be read, and trying again will not help."""


@dataclass(frozen=True)
class Table:
    """A table's layout, from which each database makes its own SQL.

    The first `key_length` columns are the primary key. A `serial` column fills itself.
    """

    name: str
    columns: dict[str, Kind]
    key_length: int = 1
    index: tuple[str, ...] = ()  # the columns of its one further index, if it has one

    @property
    def key(self) -> list[str]:
        return list(self.columns)[: self.key_length]

    @property
    def given(self) -> list[str]:
        """The columns that a new row gives values for."""
        return [column for column, kind in self.columns.items() if kind != "serial"]

    def on_conflict(self, replace: bool) -> str:
        """The end of an INSERT, which says what happens to a row whose key is taken."""
        updates = ", ".join(
            f"{column} = excluded.{column}" for column in self.given if column not in self.key
        )
        action = f"UPDATE SET {updates}" if replace and updates else "NOTHING"
        return f"ON CONFLICT ({', '.join(self.key)}) DO {action}"


class Database(ABC):
    """One connection, for one thread at a time. Outside `transaction` each call commits by itself."""

    place: str  # for messages, so without a password
    for_update: str  # ends a SELECT whose rows must stay as they are until the commit

    @abstractmethod
    def query(self, sql: str, parameters: Sequence[Any] = ()) -> list[Row]:
        """Run any statement, and return its rows if it has some."""

    @abstractmethod
    def transaction(self, write: bool = True) -> AbstractContextManager[None]:
        """A transaction that commits unless its block raises. One that does not write sees one snapshot."""

    @abstractmethod
    def has(self, table: Table) -> bool:
        """Whether the table exists."""

    @abstractmethod
    def create(self, tables: Sequence[Table]) -> None:
        """Make the tables that are missing. Call this within a transaction."""

    @abstractmethod
    def put(self, table: Table, rows: Sequence[Row], replace: bool = True) -> None:
        """Insert rows with distinct keys. One whose key is taken replaces that row, or else is left out."""

    @abstractmethod
    def get(self, table: Table, keys: Collection[Any]) -> list[Row]:
        """The rows whose first column is among `keys`."""

    @abstractmethod
    def delete(self, table: Table, keys: Sequence[Row]) -> None:
        """Remove the rows that have these primary keys."""

    @abstractmethod
    def close(self) -> None: ...
