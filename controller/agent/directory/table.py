"""The directory's rows in the agent's database.

A name lies on one of four shelves, so a listing reads live objects in order and never steps over a tombstone.
Whenever a row changes it gets the next *position*. The rows past a position are therefore all that a peer has
yet to hear, and that one number is the peer's queue: durable, and never longer than the directory itself.
"""

import enum
import sqlite3
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import msgspec

from controller.agent.directory.changes import NameChange, adds_to, change_in, merge
from controller.agent.namespace import ObjectVersion, Page
from controller.agent.ports import TimeSource
from controller.agent.records import Record

SCHEMA = """
    CREATE TABLE directory (
        shelf INTEGER NOT NULL, name BLOB NOT NULL, position INTEGER NOT NULL, change BLOB NOT NULL,
        PRIMARY KEY (shelf, name)
    ) WITHOUT ROWID;
    CREATE INDEX directory_position ON directory (position);
    CREATE INDEX directory_tombstones ON directory (position) WHERE shelf IN (1, 3);
    CREATE TABLE directory_notes (key TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;
    CREATE TABLE claims (name TEXT PRIMARY KEY, site TEXT NOT NULL, token TEXT NOT NULL) WITHOUT ROWID;
    CREATE TABLE withdrawals (awaited INTEGER NOT NULL, name TEXT NOT NULL, PRIMARY KEY (awaited, name))
        WITHOUT ROWID;
    CREATE TABLE missed (name TEXT PRIMARY KEY) WITHOUT ROWID;
    CREATE TABLE undescribed (is_copy INTEGER NOT NULL, name TEXT NOT NULL, PRIMARY KEY (is_copy, name))
        WITHOUT ROWID;
"""
UPGRADED = "upgraded"  # a note: this site ran before there was a directory
_AFTER_ALL_TEXT = b"\xff"  # no UTF-8 has this byte
_decode = msgspec.json.Decoder(NameChange).decode


class _Shelf(enum.IntEnum):
    OBJECTS = 0
    DELETED_OBJECTS = 1
    BUCKETS = 2
    DELETED_BUCKETS = 3


class Batch(NamedTuple):
    changes: list[NameChange]
    position: int  # of the last
    more: bool


class HeldClaim(NamedTuple):
    name: str
    site: str
    token: str


class Undescribed(NamedTuple):
    is_copy: bool  # as opposed to the original
    name: str


class DirectoryTable:
    """Its callers open and commit the transactions."""

    def __init__(self, db: sqlite3.Connection, site: str, wall: TimeSource) -> None:
        self._db = db
        self._site = site
        self._wall = wall

    # Changes

    def get(self, name: str, bucket: bool = False) -> NameChange | None:
        live = _Shelf.BUCKETS if bucket else _Shelf.OBJECTS
        sql = "SELECT change FROM directory WHERE shelf IN (?, ?) AND name = ?"
        rows = self._db.execute(sql, (live, live + 1, _key(name))).fetchall()
        return _decode(rows[0][0]) if rows else None

    def add(self, changes: Iterable[NameChange]) -> bool:
        """Returns whether any of them was news."""
        news = [self._add(change, self.get(change.name, change.bucket)) for change in changes]
        return any(news)

    def follow_record(self, name: str, record: Record) -> bool:
        """Take in what this site's record of an object shows. Returns whether that was news."""
        self.leave_undescribed(name)
        if record.copy is not None and record.copy.details is None:
            is_copy = not record.copy.is_original
            self._db.execute("INSERT INTO undescribed VALUES (?, ?)", (is_copy, name))
        if record.ack is not None and record.ack.outcome == "missing":
            self._db.execute("INSERT OR IGNORE INTO missed VALUES (?)", [name])
        if (change := change_in(self._site, name, record)) is None:
            return False
        known = self.get(name)
        return (known is None or adds_to(known, change)) and self._add(change, known)

    def _add(self, change: NameChange, known: NameChange | None) -> bool:
        if known is not None:
            change = merge(known, change)
            if change == known:
                return False
        # The clock keeps positions rising even if the database is restored from a backup.
        position = max(self.position() + 1, int(self._wall() * 1e6))
        key = _key(change.name)
        if known is not None and known.deleted != change.deleted:
            self._db.execute("DELETE FROM directory WHERE shelf = ? AND name = ?", (_shelf(known), key))
        row = (_shelf(change), key, position, msgspec.json.encode(change))
        self._db.execute("INSERT OR REPLACE INTO directory VALUES (?, ?, ?, ?)", row)
        if change.withdraws:
            self._db.execute("INSERT OR IGNORE INTO withdrawals VALUES (0, ?)", [change.name])
        return True

    # The peers' queues

    def position(self) -> int:
        return self._db.execute("SELECT max(position) FROM directory").fetchall()[0][0] or 0

    def since(self, position: int, max_bytes: int) -> Batch:
        changes: list[NameChange] = []
        rows = self._db.execute(
            "SELECT position, change FROM directory WHERE position > ? ORDER BY position", [position]
        )
        for next_position, stored in rows:
            if max_bytes <= 0:
                rows.close()
                return Batch(changes, position, more=True)
            changes.append(_decode(stored))
            position = next_position
            max_bytes -= len(stored)
        return Batch(changes, position, more=False)

    def tombstones(self, after: int, before: int, limit: int) -> dict[int, NameChange]:
        """By position. The newest row is never among them, since it keeps the count of positions."""
        sql = (
            "SELECT position, change FROM directory INDEXED BY directory_tombstones"
            " WHERE shelf IN (1, 3) AND position > ? AND position < ? ORDER BY position LIMIT ?"
        )
        rows = self._db.execute(sql, (after, min(before, self.position()), limit))
        return {position: _decode(stored) for position, stored in rows}

    def forget(self, positions: Iterable[int]) -> None:
        self._db.executemany("DELETE FROM directory WHERE position = ?", [[one] for one in positions])

    # Listings

    def page(self, prefix: str, delimiter: str, after: str, limit: int) -> Page:
        """A common prefix costs one seek, however many names share it."""
        start = _key(prefix)
        separator = _key(delimiter)
        lowest = max(start, _key(after) + b"\0")
        if after.startswith(prefix) and (common := _common_prefix(_key(after), start, separator)):
            lowest = common + _AFTER_ALL_TEXT
        objects: list[ObjectVersion] = []
        prefixes: list[str] = []
        sql = "SELECT name, change FROM directory WHERE shelf = ? AND name >= ? AND name < ? ORDER BY name"
        rows = self._db.execute(sql, (_Shelf.OBJECTS, lowest, start + _AFTER_ALL_TEXT))
        while (row := rows.fetchone()) is not None and len(objects) + len(prefixes) < limit:
            if common := _common_prefix(row[0], start, separator):
                prefixes.append(common.decode())
                rows.execute(sql, (_Shelf.OBJECTS, common + _AFTER_ALL_TEXT, start + _AFTER_ALL_TEXT))
            else:
                objects.append(_decode(row[1]).version())
        rows.close()
        return Page(objects, prefixes, truncated=row is not None)

    def first_object(self, lowest: str) -> NameChange | None:
        """The first live object whose name is `lowest` or comes after it."""
        sql = "SELECT change FROM directory WHERE shelf = ? AND name >= ? ORDER BY name LIMIT 1"
        rows = self._db.execute(sql, (_Shelf.OBJECTS, _key(lowest))).fetchall()
        return _decode(rows[0][0]) if rows else None

    def buckets(self) -> list[NameChange]:
        rows = self._db.execute("SELECT change FROM directory WHERE shelf = ?", [_Shelf.BUCKETS])
        return [_decode(stored) for (stored,) in rows]

    def undescribed(self, after: Undescribed, limit: int) -> list[Undescribed]:
        """The copies here that have no `Details`, the originals first."""
        sql = "SELECT is_copy, name FROM undescribed WHERE (is_copy, name) > (?, ?) ORDER BY 1, 2 LIMIT ?"
        return [Undescribed(*row) for row in self._db.execute(sql, (*after, limit))]

    def leave_undescribed(self, name: str) -> None:
        """Until the object's record is next saved."""
        self._db.execute("DELETE FROM undescribed WHERE is_copy IN (0, 1) AND name = ?", [name])

    def next_missed(self, after: str) -> str | None:
        """A name for which a command found no bytes here, and that has not been searched for since."""
        rows = self._db.execute("SELECT min(name) FROM missed WHERE name > ?", [after]).fetchall()
        name: str | None = rows[0][0]
        return name

    def forget_missed(self, name: str) -> None:
        self._db.execute("DELETE FROM missed WHERE name = ?", [name])

    def withdrawals(self, awaited: bool, after: str, limit: int) -> list[str]:
        """Names whose version was withdrawn: new ones, or those whose bytes may yet come back here."""
        sql = "SELECT name FROM withdrawals WHERE awaited = ? AND name > ? ORDER BY name LIMIT ?"
        return [name for (name,) in self._db.execute(sql, (awaited, after, limit))]

    def settle_withdrawals(self, awaited: Mapping[str, bool]) -> None:
        for name, is_awaited in awaited.items():
            self._db.execute("DELETE FROM withdrawals WHERE awaited IN (0, 1) AND name = ?", [name])
            if is_awaited:
                self._db.execute("INSERT INTO withdrawals VALUES (1, ?)", [name])

    # Notes and claims

    def note(self, key: str) -> str | None:
        rows = self._db.execute("SELECT value FROM directory_notes WHERE key = ?", [key]).fetchall()
        return rows[0][0] if rows else None

    def set_note(self, key: str, value: str) -> None:
        self._db.execute("INSERT OR REPLACE INTO directory_notes VALUES (?, ?)", (key, value))

    def claim(self, name: str) -> HeldClaim | None:
        rows = self._db.execute("SELECT name, site, token FROM claims WHERE name = ?", [name]).fetchall()
        return HeldClaim(*rows[0]) if rows else None

    def claims(self) -> list[HeldClaim]:
        return [HeldClaim(*row) for row in self._db.execute("SELECT name, site, token FROM claims")]

    def set_claim(self, claim: HeldClaim) -> None:
        self._db.execute("INSERT OR REPLACE INTO claims VALUES (?, ?, ?)", claim)

    def end_claim(self, name: str, token: str, outcome: Iterable[NameChange]) -> None:
        self.add(outcome)
        self._db.execute("DELETE FROM claims WHERE name = ? AND token = ?", (name, token))


def _key(text: str) -> bytes:
    """A name that is not UTF-8 gets a key that matches nothing."""
    return text.encode(errors="surrogatepass")


def _shelf(change: NameChange) -> int:
    return (_Shelf.BUCKETS if change.bucket else _Shelf.OBJECTS) + change.deleted


def _common_prefix(name: bytes, prefix: bytes, separator: bytes) -> bytes | None:
    found = name.find(separator, len(prefix)) if separator else -1
    return name[: found + len(separator)] if found >= 0 else None
