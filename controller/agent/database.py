"""The agent's records, outbox, trash index and directory, in SQLite."""

import asyncio
import contextlib
import sqlite3
import time
from collections.abc import AsyncIterator, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from controller.agent.directory import table
from controller.agent.directory.table import DirectoryTable
from controller.agent.ports import Space
from controller.agent.records import Record, Trashed, TrashTotal
from controller.agent.stores.base import StoreError
from controller.agent.stores.batching import Batcher
from controller.agent.stores.turns import turn
from controller.errors import UsageError
from policies.events import Event

# How long, and for how many objects that are not here, the latest command is remembered.
IDLE_SECONDS = 7 * 86_400
MAX_IDLE_RECORDS = 1_000_000
PAGE_ROWS = 1000
MAX_COMMIT_WORKS = 512

# The statements that lead to each format from the one before.
_MIGRATIONS = [
    """
    CREATE TABLE store (id TEXT NOT NULL);
    CREATE TABLE records (
        name TEXT PRIMARY KEY, record BLOB NOT NULL, unsettled INTEGER NOT NULL, idle_since REAL
    ) WITHOUT ROWID;
    CREATE INDEX unsettled ON records (name) WHERE unsettled;
    CREATE INDEX idle ON records (idle_since) WHERE idle_since IS NOT NULL;
    CREATE TABLE outbox (position INTEGER PRIMARY KEY, event BLOB NOT NULL);
    """,
    """
    ALTER TABLE store ADD COLUMN mark INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE store ADD COLUMN records_lost INTEGER NOT NULL DEFAULT 0;
    CREATE TABLE trash (
        key TEXT PRIMARY KEY, name TEXT NOT NULL, keep_until REAL NOT NULL, size INTEGER NOT NULL,
        item BLOB NOT NULL
    );
    CREATE INDEX trash_name ON trash (name);
    CREATE INDEX trash_due ON trash (keep_until, size);
    """,
    f"{table.SCHEMA} INSERT INTO directory_notes SELECT '{table.UPGRADED}', '1' FROM store LIMIT 1;",
]
FORMAT = len(_MIGRATIONS)
T = TypeVar("T")

decode_record = msgspec.json.Decoder(Record).decode
_decode_trashed = msgspec.json.Decoder(Trashed).decode


class AgentDatabase:
    """Implements `Records` and `DirectoryDatabase`, on a thread of its own.

    What is asked while that thread is busy is done in order and in one transaction, and nobody is answered
    before it is committed. A single row is read on the event loop instead, through a second connection that
    no commit holds up.
    """

    def __init__(self, path: Path, space: Space | None = None, site: str = "") -> None:
        self.on_news: Callable[[], None] = lambda: None
        self._saving: dict[str, int] = {}  # how many saves wait, by name
        self._has_news = False  # a record in the running commit has added to the directory
        self._space = space
        self.were_lost = False
        self.mark = 0
        self._sampled_to = ""
        try:
            self._db = sqlite3.connect(path, check_same_thread=False)
            self._with_room(lambda: self._migrate(path))
            if row := self._db.execute("SELECT mark, records_lost FROM store").fetchone():
                self.mark, lost = row
                self.were_lost = bool(lost)
            self._reader = sqlite3.connect(path, check_same_thread=False)
            self._reader.execute("PRAGMA query_only = ON")
        except sqlite3.Error as error:
            raise UsageError(f"cannot open {path}: {error}") from None
        self._saved_mark = self.mark
        self._directory = DirectoryTable(self._db, site, time.time)
        self._read_directory = DirectoryTable(self._reader, site, time.time)
        self._thread = ThreadPoolExecutor(1, "records")
        self._commits: Batcher[Callable[[], Any], Any] = Batcher(self._commit_in_thread, MAX_COMMIT_WORKS)

    def _migrate(self, path: Path) -> None:
        self._db.rollback()  # an earlier try may have run out of room halfway
        found = self._db.execute("PRAGMA user_version").fetchone()[0]
        if found > FORMAT:
            self._db.close()
            raise UsageError(f"{path} was written by a newer dynrep; upgrade this one")
        self._db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
        if found < FORMAT:
            steps = "".join(_MIGRATIONS[found:])
            self._db.executescript(f"BEGIN; {steps} PRAGMA user_version = {FORMAT}; COMMIT;")

    def close(self) -> None:
        self._thread.shutdown()
        self._reader.close()
        self._db.close()

    # The store and its owner

    async def store_id(self) -> str | None:
        rows = await self._query("SELECT id FROM store")
        return rows[0][0] if rows else None

    async def bind(self, store_id: str, were_lost: bool = False) -> None:
        await self._query("INSERT INTO store (id, records_lost) VALUES (?, ?)", store_id, were_lost)
        self.were_lost = were_lost

    async def start_with_owner(self, recovered: bool) -> None:
        self.mark = 0
        self.were_lost = self.were_lost and not recovered
        await self._query("UPDATE store SET mark = 0, records_lost = ?", self.were_lost)

    async def is_used(self) -> bool:
        sql = "SELECT 1 FROM records WHERE json_extract(CAST(record AS TEXT), '$.seq') IS NOT NULL LIMIT 1"
        return bool(await self._query(sql))

    async def some_copies(self, limit: int) -> dict[str, str]:
        sql = (
            "SELECT name, json_extract(CAST(record AS TEXT), '$.copy.version') AS version FROM records"
            " WHERE name > ? AND version IS NOT NULL ORDER BY name LIMIT ?"
        )
        rows = await self._query(sql, self._sampled_to, limit)
        if not rows:
            rows = await self._query(sql, "", limit)
        self._sampled_to = rows[-1][0] if rows else ""
        return dict(rows)

    # Records

    async def get(self, name: str) -> Record:
        sql = "SELECT record FROM records WHERE name = ?"
        if name in self._saving:  # wait for that, even if its caller has given up
            rows = await self._query(sql, name)
        else:
            rows = self.glance(lambda _: self._reader.execute(sql, [name]).fetchall())
        return decode_record(rows[0][0]) if rows else Record()

    async def put(self, name: str, record: Record, events: Sequence[Event] = ()) -> None:
        idle_since = None if record.copy or record.incoming else time.time()
        row = (name, msgspec.json.encode(record), record.incoming is not None, idle_since)
        mark = self.mark

        def work() -> None:
            self._db.execute("INSERT OR REPLACE INTO records VALUES (?, ?, ?, ?)", row)
            for event in events:
                self._db.execute("INSERT INTO outbox (event) VALUES (?)", [msgspec.json.encode(event)])
            if mark != self._saved_mark:
                self._db.execute("UPDATE store SET mark = ?", [mark])
            self._has_news |= self._directory.follow_record(name, record)

        self._saving[name] = self._saving.get(name, 0) + 1
        try:
            await self._commits.submit_to_its_end(work)
        finally:
            if others := self._saving.pop(name) - 1:
                self._saving[name] = others
        self._saved_mark = mark

    async def all(self) -> AsyncIterator[tuple[str, Record]]:
        """Every record, by name."""
        sql = "SELECT name, record FROM records WHERE name > ? ORDER BY name LIMIT ?"
        after = ""
        while rows := await self._query(sql, after, PAGE_ROWS):
            for name, stored in rows:
                yield name, decode_record(stored)
            after = rows[-1][0]

    async def unsettled(self) -> list[str]:
        return [name for (name,) in await self._query("SELECT name FROM records WHERE unsettled")]

    async def forget_idle(self, now: float) -> None:
        newest_extra = await self._query(
            "SELECT idle_since FROM records WHERE idle_since IS NOT NULL"
            " ORDER BY idle_since DESC LIMIT 1 OFFSET ?",
            MAX_IDLE_RECORDS,
        )
        cutoff = max([now - IDLE_SECONDS, *(since for (since,) in newest_extra)])
        await self._query("DELETE FROM records WHERE idle_since <= ?", cutoff)

    # The directory

    def glance(self, work: Callable[[DirectoryTable], T]) -> T:
        try:
            return work(self._read_directory)
        except sqlite3.Error as error:
            raise StoreError(f"the agent's database failed: {error}") from error

    async def in_directory(self, work: Callable[[DirectoryTable], T]) -> T:
        return await self._begin(lambda: work(self._directory))

    async def follow_records(self, after: str, limit: int) -> list[str]:
        def work() -> list[str]:
            sql = "SELECT name, record FROM records WHERE name > ? ORDER BY name LIMIT ?"
            rows = self._db.execute(sql, (after, limit)).fetchall()
            for name, stored in rows:
                self._directory.follow_record(name, decode_record(stored))
            return [name for name, _ in rows]

        return await self._begin(work)

    # The outbox

    async def outbox(self, limit: int) -> list[Event]:
        rows = await self._query("SELECT event FROM outbox ORDER BY position LIMIT ?", limit)
        return [msgspec.json.decode(event, type=Event) for (event,) in rows]

    async def outbox_size(self) -> int:
        # Positions have no gaps, since events only leave from the front.
        ends = "SELECT (SELECT max(position) FROM outbox) - (SELECT min(position) FROM outbox) + 1"
        return (await self._query(ends))[0][0] or 0

    async def published(self, count: int) -> None:
        await self._query("DELETE FROM outbox WHERE position < (SELECT min(position) FROM outbox) + ?", count)

    # The trash

    async def add_trash(self, item: Trashed) -> None:
        row = (item.key, item.object, item.keep_until, item.size, msgspec.json.encode(item))
        await self._query("INSERT OR IGNORE INTO trash VALUES (?, ?, ?, ?, ?)", *row)

    async def remove_trash(self, key: str) -> None:
        await self._query("DELETE FROM trash WHERE key = ?", key)

    async def trash_of(self, name: str) -> list[Trashed]:
        return await self._trash("WHERE name = ?", name)

    async def trash_due(self, now: float, limit: int) -> list[Trashed]:
        return await self._trash("WHERE keep_until <= ? ORDER BY keep_until LIMIT ?", now, limit)

    async def all_trash(self) -> AsyncIterator[Trashed]:
        after = ""
        while items := await self._trash("WHERE key > ? ORDER BY key LIMIT ?", after, PAGE_ROWS):
            for item in items:
                yield item
            after = items[-1].key

    async def trash_total(self) -> TrashTotal:
        ((objects, size_bytes),) = await self._query("SELECT count(*), coalesce(sum(size), 0) FROM trash")
        return TrashTotal(objects, size_bytes)

    async def _trash(self, condition: str, *values: object) -> list[Trashed]:
        rows = await self._query(f"SELECT item FROM trash {condition}", *values)
        return [_decode_trashed(item) for (item,) in rows]

    async def _query(self, sql: str, *values: object) -> list[Any]:
        return await self._begin(lambda: self._db.execute(sql, values).fetchall())

    def _begin(self, work: Callable[[], T]) -> asyncio.Future[T]:
        """Queue `work`, to be done wholly or not at all. It may be run again after a rollback."""
        return self._commits.submit(work)

    async def _commit_in_thread(self, works: list[Callable[[], Any]]) -> list[Any]:
        results = await asyncio.get_running_loop().run_in_executor(self._thread, self._commit, works)
        if self._has_news:
            self._has_news = False
            self.on_news()
        return results

    def _commit(self, works: list[Callable[[], Any]]) -> list[Any]:
        """Each work's result or error. If one fails, all are undone and each is run alone."""

        def transaction() -> list[Any]:
            with self._db, turn():
                return [work() for work in works]

        try:
            return self._with_room(transaction)
        except Exception as error:
            if len(works) > 1 and not _is_locked(error):
                return [self._commit([work])[0] for work in works]
            if isinstance(error, sqlite3.Error):
                return [StoreError(f"the agent's database failed: {error}") for _ in works]
            return [error]

    def _with_room(self, work: Callable[[], T]) -> T:
        """Run `work`. On a full disk, make room and run it again."""
        while True:
            try:
                return work()
            except sqlite3.OperationalError as error:
                out_of_room = error.sqlite_errorname in ("SQLITE_FULL", "SQLITE_IOERR_SHMSIZE")
                if not out_of_room or self._space is None or not self._space.release_some():
                    raise
            # From now on the log is written over again and again, where it would grow into the reserve.
            with contextlib.suppress(sqlite3.Error):
                self._db.execute("PRAGMA wal_autocheckpoint = 16")
                self._db.execute("PRAGMA wal_checkpoint(RESTART)")


def _is_locked(error: Exception) -> bool:
    """Another process holds the database. Each further try would wait for it again."""
    return getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY
