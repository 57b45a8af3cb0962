"""The agent's records and outbox, in SQLite."""

import asyncio
import sqlite3
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from controller.agent.records import Record
from controller.agent.stores.base import StoreError
from controller.errors import UsageError
from policies.events import Event

FORMAT = 1
# How long, and for how many objects that are not here, the latest command is remembered.
IDLE_SECONDS = 7 * 86_400
MAX_IDLE_RECORDS = 1_000_000

_SCHEMA = f"""
BEGIN;
CREATE TABLE store (id TEXT NOT NULL);
CREATE TABLE records (
    name TEXT PRIMARY KEY, record BLOB NOT NULL, unsettled INTEGER NOT NULL, idle_since REAL
) WITHOUT ROWID;
CREATE INDEX unsettled ON records (name) WHERE unsettled;
CREATE INDEX idle ON records (idle_since) WHERE idle_since IS NOT NULL;
CREATE TABLE outbox (position INTEGER PRIMARY KEY, event BLOB NOT NULL);
PRAGMA user_version = {FORMAT};
COMMIT;
"""
T = TypeVar("T")


class AgentDatabase:
    def __init__(self, path: Path) -> None:
        try:
            self._db = sqlite3.connect(path, check_same_thread=False)
            found = self._db.execute("PRAGMA user_version").fetchone()[0]
            if found > FORMAT:
                self._db.close()
                raise UsageError(f"{path} was written by a newer dynrep; upgrade this one")
            self._db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
            if not found:
                self._db.executescript(_SCHEMA)
        except sqlite3.Error as error:
            raise UsageError(f"cannot open {path}: {error}") from None
        self._thread = ThreadPoolExecutor(1, "records")

    def close(self) -> None:
        self._thread.shutdown()
        self._db.close()

    async def store_id(self) -> str | None:
        rows = await self._query("SELECT id FROM store")
        return rows[0][0] if rows else None

    async def bind(self, store_id: str) -> None:
        await self._query("INSERT INTO store VALUES (?)", store_id)

    async def get(self, name: str) -> Record:
        rows = await self._query("SELECT record FROM records WHERE name = ?", name)
        return msgspec.json.decode(rows[0][0], type=Record) if rows else Record()

    async def put(self, name: str, record: Record, events: Sequence[Event] = ()) -> None:
        idle_since = None if record.copy or record.incoming else time.time()
        row = (name, msgspec.json.encode(record), record.incoming is not None, idle_since)

        def work() -> None:
            self._db.execute("INSERT OR REPLACE INTO records VALUES (?, ?, ?, ?)", row)
            for event in events:
                self._db.execute("INSERT INTO outbox (event) VALUES (?)", [msgspec.json.encode(event)])

        await self._transact(work)

    async def unsettled(self) -> list[str]:
        return [name for (name,) in await self._query("SELECT name FROM records WHERE unsettled")]

    async def outbox(self, limit: int) -> list[Event]:
        rows = await self._query("SELECT event FROM outbox ORDER BY position LIMIT ?", limit)
        return [msgspec.json.decode(event, type=Event) for (event,) in rows]

    async def outbox_size(self) -> int:
        # Positions have no gaps, since events only leave from the front.
        ends = "SELECT (SELECT max(position) FROM outbox) - (SELECT min(position) FROM outbox) + 1"
        return (await self._query(ends))[0][0] or 0

    async def published(self, count: int) -> None:
        await self._query("DELETE FROM outbox WHERE position < (SELECT min(position) FROM outbox) + ?", count)

    async def forget_idle(self, now: float) -> None:
        newest_extra = await self._query(
            "SELECT idle_since FROM records WHERE idle_since IS NOT NULL"
            " ORDER BY idle_since DESC LIMIT 1 OFFSET ?",
            MAX_IDLE_RECORDS,
        )
        cutoff = max([now - IDLE_SECONDS, *(since for (since,) in newest_extra)])
        await self._query("DELETE FROM records WHERE idle_since <= ?", cutoff)

    async def _query(self, sql: str, *values: object) -> list[Any]:
        return await self._transact(lambda: self._db.execute(sql, values).fetchall())

    async def _transact(self, work: Callable[[], T]) -> T:
        def transaction() -> T:
            with self._db:
                return work()

        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, transaction)
        except sqlite3.Error as error:
            raise StoreError(f"the agent's database failed: {error}") from error
