"""The audit's tables, and every statement on them."""

import contextlib
import secrets
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from msgspec import Struct, field, msgpack

from controller.audit.position import Position
from controller.catalog.connect import connect
from controller.catalog.database import Database, Table
from controller.config.model import Config
from controller.errors import UsageError
from offline_audit.books import Books
from offline_audit.tracking import Unsaved
from offline_audit.windows import Totals, Window

# Format 1 lacks only fields that have defaults, and the savings. Up to format 2 a frontier's rows were lists.
FORMAT = 3

META = Table("dynrep_audit_meta", {"name": "text", "value": "text"})
PARTITIONS = Table(
    "dynrep_audit_partitions",
    {
        "part": "integer",
        "revision": "integer",
        "worker": "text",
        "busy_at": "real",
        "checked_at": "real",
        "state": "blob",
    },
)
# The key is the partition, a space and the name, which keeps a partition's objects together.
OBJECTS = Table("dynrep_audit_objects", {"name": "text", "body": "blob"})
TIMERS = Table("dynrep_audit_timers", {"part": "integer", "at": "real", "name": "text"}, 3)
WINDOWS = Table(
    "dynrep_audit_windows",
    {
        "part": "integer",
        "baseline": "integer",
        "ends": "real",
        "catalog": "text",
        "at": "real",
        "body": "blob",
    },
    3,
    ("at",),
)
TABLES = [META, PARTITIONS, OBJECTS, TIMERS, WINDOWS]


class OvertakenError(Exception):
    """Another audit has committed to the partition since we read it."""


class AuditState(Struct):
    """The audit of one partition. Stored: a new field needs a default."""

    catalog: str  # its stamp's id
    books: Books
    position: Position = field(default_factory=Position)
    clearing: bool = False  # the saved objects are void
    needs_snapshot: bool = False


class AuditRow(NamedTuple):
    """One partition's row: its encoded `AuditState`, and what lets several audits share it."""

    partition: int
    revision: int  # random, so that it does not repeat after a restore
    worker: str  # the audit that is at work on it, if any
    busy_at: float  # when that last gave a sign of life
    checked_at: float  # everything that the controller had committed at this wall time is audited
    body: bytes | None

    def state(self) -> AuditState | None:
        if self.body is None:
            return None
        state = _decode_state(self.body)
        _start_savings(state.books)
        return state


def _start_savings(books: Books) -> None:
    """Format 1 kept no savings. Its shadow of `home` has those since the baseline, if priced right."""
    window = books.window
    if (
        books.savings.since is None
        and window is not None
        and books.prices_home_alike()
        and not books.real_bills
    ):
        books.savings.add_window(books.basis.time or 0.0, window.end, Totals(), window.after)


encode = msgpack.Encoder().encode
_decode_state = msgpack.Decoder(AuditState).decode
_decode_window = msgpack.Decoder(Window).decode


class AuditDatabase:
    """The audit's rows and windows, in SQLite or in the catalog's PostgreSQL database."""

    def __init__(self, database: Database) -> None:
        self.database = database

    def meta(self) -> dict[str, str]:
        """The format and the audited catalog's id. Empty if no audit has run."""
        rows = self.database.query(f"SELECT * FROM {META.name}") if self.database.has(META) else []
        found: dict[str, str] = dict(rows)
        if int(found.get("format", FORMAT)) > FORMAT:
            raise UsageError(
                f"{self.database.place} has audit format {found['format']}, and this dynrep reads up to "
                f"{FORMAT}; upgrade it"
            )
        return found

    def prepare(self, catalog: str, partitions: Collection[int]) -> None:
        """Say which catalog is audited, and which partitions it has."""
        meta = {"format": str(FORMAT), "catalog": catalog}
        if self.meta() == meta and self.rows().keys() >= set(partitions):
            return
        with self.database.transaction():
            self.database.create(TABLES)
            self.database.put(META, list(meta.items()))
            rows = [AuditRow(partition, 0, "", 0.0, 0.0, None) for partition in sorted(partitions)]
            self.database.put(PARTITIONS, rows, replace=False)

    def rows(self) -> dict[int, AuditRow]:
        return {
            row[0]: AuditRow(*row)
            for row in self.database.query(f"SELECT * FROM {PARTITIONS.name} ORDER BY 1")
        }

    @contextlib.contextmanager
    def holding(self, partition: int, revision: int) -> Iterator[AuditRow]:
        """A transaction that happens only if the partition is still at `revision`."""
        with self.database.transaction():
            sql = f"SELECT * FROM {PARTITIONS.name} WHERE part = ? {self.database.for_update}"
            found = [AuditRow(*row) for row in self.database.query(sql, [partition])]
            if not found or found[0].revision != revision:
                raise OvertakenError
            yield found[0]

    def put_row(self, row: AuditRow, body: bytes | None = None) -> AuditRow:
        """Store the row and return it. A `body` makes a new revision."""
        if body is not None:
            row = row._replace(revision=secrets.randbits(63), body=body)
        self.database.put(PARTITIONS, [row])
        return row

    def release(self, partition: int, worker: str) -> None:
        sql = f"UPDATE {PARTITIONS.name} SET worker = '' WHERE part = ? AND worker = ?"
        self.database.query(sql, [partition, worker])

    def put_windows(self, partition: int, catalog: str, windows: Sequence[Window], wall: float) -> None:
        rows = [(partition, w.basis.number, w.end, catalog, wall, encode(w)) for w in windows]
        self.database.put(WINDOWS, rows)

    def prune(self, before: float, limit: int = 10_000) -> bool:
        """Remove some windows that were closed before this wall time, and return whether none is left."""
        sql = f"SELECT part, baseline, ends FROM {WINDOWS.name} WHERE at < ? ORDER BY at, 1, 2, 3 LIMIT ?"
        if keys := self.database.query(sql, [before, limit]):
            with self.database.transaction():
                self.database.delete(WINDOWS, keys)
        return len(keys) < limit

    def edges(self, partition: int, baseline: int, after: float, until: float) -> list[Window]:
        """The first and the last window that end in (after, until], if any does."""
        sql = f"SELECT body FROM {WINDOWS.name} WHERE part = ? AND baseline = ? AND ends > ? AND ends <= ?"
        return [
            _decode_window(body)
            for order in ("ASC", "DESC")
            for (body,) in self.database.query(
                f"{sql} ORDER BY ends {order} LIMIT 1", [partition, baseline, after, until]
            )
        ]

    def windows(self, partition: int, chunk: int = 256) -> Iterator[tuple[str, float, Window]]:
        """The windows, the latest first, each with its catalog and the wall time of its closing."""
        sql = (
            f"SELECT baseline, ends, catalog, at, body FROM {WINDOWS.name} "
            "WHERE part = ? AND (baseline, ends) < (?, ?) ORDER BY baseline DESC, ends DESC LIMIT ?"
        )
        before: Sequence[Any] = (2**62, 0.0)
        while rows := self.database.query(sql, [partition, *before, chunk]):
            yield from ((catalog, at, _decode_window(body)) for _, _, catalog, at, body in rows)
            before = rows[-1][:2]


class SavedObjects:
    """One partition's committed objects and timers. Implements the tracker's `CommittedObjects`."""

    def __init__(self, database: Database, partition: int) -> None:
        self._database = database
        self._partition = partition
        self._prefix = f"{partition} "
        self._beyond = f"{partition}!"  # sorts just after every key with the prefix

    def objects(self, names: Collection[str]) -> list[tuple[str, bytes]]:
        prefix = self._prefix
        rows = self._database.get(OBJECTS, [prefix + name for name in names])
        return [(key[len(prefix) :], body) for key, body in rows]

    def names(self, after: str, limit: int) -> list[str]:
        sql = f"SELECT name FROM {OBJECTS.name} WHERE name > ? AND name < ? ORDER BY name LIMIT ?"
        rows = self._database.query(sql, [self._prefix + after, self._beyond, limit])
        return [key[len(self._prefix) :] for (key,) in rows]

    def timers(self, since: float, before: float, limit: int) -> list[Any]:
        sql = f"SELECT at, name FROM {TIMERS.name} WHERE part = ? AND at >= ? AND at < ? ORDER BY at LIMIT ?"
        return self._database.query(sql, [self._partition, since, before, limit])

    def save(self, unsaved: Unsaved) -> None:
        database = self._database
        prefix = self._prefix
        partition = self._partition
        database.put(OBJECTS, [(prefix + name, body) for name, body in unsaved.objects])
        database.delete(OBJECTS, [(prefix + name,) for name in unsaved.forgotten])
        database.delete(TIMERS, [(partition, *timer) for timer in sorted(unsaved.cleared_timers)])
        database.put(TIMERS, [(partition, *timer) for timer in sorted(unsaved.timers)])


def audit_path(config: Config) -> Path:
    catalog = config.catalog.path
    return config.audit.path or catalog.with_name(f"{catalog.stem}-audit{catalog.suffix}")


@contextlib.contextmanager
def open_store(config: Config) -> Iterator[AuditDatabase]:
    with contextlib.closing(connect(config.catalog, audit_path(config))) as database:
        yield AuditDatabase(database)


@contextlib.contextmanager
def open_results(config: Config) -> Iterator[AuditDatabase | None]:
    """One snapshot, or None if no audit has run. Creates nothing."""
    if not config.catalog.shared and not audit_path(config).exists():
        yield None
        return
    with open_store(config) as store, store.database.transaction(write=False):
        yield store if store.meta() else None
