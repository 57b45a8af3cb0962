"""The catalog's tables, and every statement on them."""

import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

from msgspec import Struct, json

from controller.catalog.database import Database, Table
from controller.core.counts import Counts
from controller.core.ports import Changes, InboxRow, PartitionRow, SitePast, View
from controller.core.state import (
    Controls,
    InboxMessage,
    ObjectRecord,
    PartitionRecord,
    Recovered,
    decode_progress,
    decode_record,
    encode,
)
from controller.errors import UsageError
from offline_audit.journal import Entry, decode_entries

# Format 2 only adds fields with defaults, so a controller upgrades a catalog by stamping it.
FORMAT = 2

META = Table("dynrep_meta", {"name": "text", "value": "text"})
OWNERS = Table("dynrep_owners", {"part": "integer", "epoch": "integer", "owner": "text"})
PARTITIONS = Table(
    "dynrep_partitions",
    {"part": "integer", "caught_up_at": "real", "clock": "real", "progress": "blob", "learned": "blob"},
)
OBJECTS = Table("dynrep_objects", {"name": "text", "part": "integer", "record": "blob"})
TIMERS = Table(
    "dynrep_timers",
    {"name": "text", "queue": "text", "part": "integer", "at": "real"},
    2,
    ("part", "queue", "at"),
)
JOURNAL = Table("dynrep_journal", {"part": "integer", "seq": "integer", "at": "real", "entries": "blob"}, 2)
INBOX = Table("dynrep_inbox", {"id": "serial", "part": "integer", "body": "blob"})
REPORTS = Table("dynrep_reports", {"name": "text", "value": "real"})
TABLES = [META, OWNERS, PARTITIONS, OBJECTS, TIMERS, JOURNAL, INBOX, REPORTS]

_name = itemgetter(0)


class FencedError(Exception):
    """Another controller has claimed one of our partitions."""


class Stamp(Struct):
    """What a catalog is for."""

    format: int
    id: str = ""
    topic: str = ""
    dry_run: bool = False


class PartitionState(NamedTuple):
    partition: int
    owner: str
    caught_up_at: float
    progress: PartitionRecord | None


class Catalog:
    """Implements the core's `Reader`."""

    def __init__(self, database: Database) -> None:
        self.database = database

    def close(self) -> None:
        self.database.close()

    def stamp(self) -> Stamp | None:
        rows = self.database.get(META, ["stamp"]) if self.database.has(META) else []
        stamp = json.decode(rows[0][1], type=Stamp) if rows else None
        if stamp is not None and stamp.format > FORMAT:
            raise UsageError(
                f"{self.database.place} has catalog format {stamp.format}, and this dynrep reads up to "
                f"{FORMAT}; upgrade it"
            )
        return stamp

    def prepare(self, topic: str, dry_run: bool, promote: bool = False) -> Stamp:
        """Make the catalog if it is new, and refuse one that is meant for something else."""
        database = self.database
        self.stamp()
        with database.transaction():
            database.create(TABLES)
            stamp = self.stamp() or Stamp(FORMAT, uuid.uuid4().hex, topic, dry_run)
            if stamp.topic != topic:
                raise UsageError(f"kafka.topic: {database.place} belongs to the topic {stamp.topic!r}")
            if dry_run and not stamp.dry_run:
                raise UsageError(f"{database.place} is live; a dry run needs a catalog of its own")
            if stamp.dry_run and not dry_run and not promote:
                raise UsageError(
                    f"{database.place} is from a dry run. Use a new catalog, or add --promote to carry out "
                    "every move that the dry run decided"
                )
            database.put(META, [("controls", json.encode(Controls()).decode())], replace=False)
            if stamp.dry_run and not dry_run:
                stamp.dry_run = False
                database.query(f"UPDATE {OWNERS.name} SET epoch = epoch + 1")
                self._edit_controls(_rescan)
            stamp.format = FORMAT
            database.put(META, [("stamp", json.encode(stamp).decode())])
        return stamp

    # A controller

    def register(self, partitions: Collection[int]) -> None:
        """Make partitions known, so that drops wait for them even before they have an owner."""
        self.database.put(OWNERS, [(part, 0, "") for part in sorted(partitions)], replace=False)
        rows = [(part, 0.0, None, None, None) for part in sorted(partitions)]
        self.database.put(PARTITIONS, rows, replace=False)

    def claim(self, partitions: Collection[int], owner: str) -> tuple[dict[int, int], list[PartitionRow]]:
        """Fence the partitions' former owners. Returns the new epochs and the state to go on from."""
        self.register(partitions)
        with self.database.transaction():
            epochs = {part: epoch + 1 for part, epoch in self._lock(partitions).items()}
            self.database.put(OWNERS, [(part, epoch, owner) for part, epoch in epochs.items()])
            return epochs, sorted(PartitionRow(*row) for row in self.database.get(PARTITIONS, partitions))

    def commit(self, epochs: Mapping[int, int], changes: Changes) -> None:
        database = self.database
        with database.transaction():
            self.check_fence(epochs)
            database.put(PARTITIONS, changes.partitions)
            database.put(OBJECTS, sorted(changes.objects, key=_name))  # a tree is written fastest in order
            database.delete(OBJECTS, changes.forgotten)
            database.put(TIMERS, sorted(changes.timers, key=_name))
            database.delete(TIMERS, sorted(changes.cleared_timers, key=_name))
            database.put(JOURNAL, changes.journal)
            database.delete(INBOX, changes.read_inbox)
            database.put(INBOX, changes.inbox, replace=False)
            if changes.bound:
                self._edit_controls(lambda controls: _bind_new(controls, changes.bound))

    def check_fence(self, epochs: Mapping[int, int]) -> None:
        if self._lock(epochs) != epochs:
            raise FencedError("another controller has claimed a partition")

    def _lock(self, partitions: Collection[int]) -> dict[int, int]:
        sql = f"SELECT part, epoch FROM {OWNERS.name} WHERE part IN ({_numbers(partitions)}) ORDER BY part"
        return dict(self.database.query(f"{sql} {self.database.for_update}"))

    def prune_journal(self, partition: int, before: float, limit: int = 10_000) -> None:
        """Removes only from the front, so that what is left has no holes."""
        sql = f"SELECT seq, at FROM {JOURNAL.name} WHERE part = ? ORDER BY seq LIMIT ?"
        rows = self.database.query(sql, [partition, limit])
        if rows and rows[0][1] < before:
            kept = next((seq for seq, at in rows if at >= before), rows[-1][0])
            self.database.query(f"DELETE FROM {JOURNAL.name} WHERE part = ? AND seq < ?", [partition, kept])

    def report(self, values: Mapping[str, float]) -> None:
        """Publish what only a running controller knows, such as `lag 3` or `online us`."""
        if values:
            with self.database.transaction():
                self.database.put(REPORTS, sorted(values.items()))

    # The core's `Reader`

    def view(self) -> View:
        with self.database.transaction(write=False):
            meta = {row[0]: row[1] for row in self.database.get(META, ["stamp", "controls"])}
            sql = f"SELECT count(*), min(caught_up_at), max(clock) FROM {PARTITIONS.name}"
            ((count, caught_up_at, clock),) = self.database.query(sql)
            ((inbox_size,),) = self.database.query(f"SELECT count(*) FROM {INBOX.name}")
        controls = json.decode(meta["controls"], type=Controls)
        stamp = json.decode(meta["stamp"], type=Stamp)
        return View(stamp.id, controls, stamp.dry_run, count, caught_up_at or 0.0, clock, inbox_size)

    def objects(self, names: Collection[str]) -> list[Any]:
        return self.database.get(OBJECTS, names)

    def reserve(self, owners: dict[str, int]) -> None:
        # Sorted, so that two controllers cannot deadlock.
        self.database.put(OBJECTS, [(name, owners[name], None) for name in sorted(owners)], replace=False)

    def names(self, partition: int, after: str, limit: int) -> list[str]:
        sql = f"SELECT name FROM {OBJECTS.name} WHERE name > ? AND part = ? ORDER BY name LIMIT ?"
        return [name for (name,) in self.database.query(sql, [after, partition, limit])]

    def timers(self, partition: int, queue: str, since: float, limit: int) -> list[Any]:
        sql = (
            f"SELECT name, at FROM {TIMERS.name} WHERE part = ? AND queue = ? AND at >= ? ORDER BY at LIMIT ?"
        )
        return self.database.query(sql, [partition, queue, since, limit])

    def inbox(self, partitions: Collection[int], limit: int) -> list[InboxRow]:
        sql = f"SELECT * FROM {INBOX.name} WHERE part IN ({_numbers(partitions)}) ORDER BY id LIMIT ?"
        return [InboxRow(*row) for row in self.database.query(sql, [limit])]

    def site_past(self, site: str) -> SitePast:
        records = [state.progress for state in self.partitions() if state.progress is not None]
        accounts = [record.confirmed.accounts.get(site) for record in records]
        return SitePast(
            mark=max((record.marks.get(site, 0) for record in records), default=0),
            has_answered=any(Counts(record.counts).acks(site) for record in records),
            confirmed_copies=sum(account.copies for account in accounts if account is not None),
        )

    def answered_mark(self, store: str) -> int:
        records = [state.progress for state in self.partitions() if state.progress is not None]
        return max((record.answered.get(store, 0) for record in records), default=0)

    # The audit, the metrics and operators

    def partitions(self) -> list[PartitionState]:
        rows = self.database.query(
            f"SELECT part, owner, caught_up_at, progress FROM {PARTITIONS.name} "
            f"JOIN {OWNERS.name} USING (part) ORDER BY part"
        )
        return [PartitionState(p, owner, at, decode_progress(b) if b else None) for p, owner, at, b in rows]

    def journal(self, partition: int, after: int, limit: int) -> list[tuple[int, list[Entry]]]:
        """Batches of entries by their `seq`, which counts up from 1."""
        return [(seq, decode_entries(body)) for seq, body in self.stored_journal(partition, after, limit)]

    def stored_journal(self, partition: int, after: int, limit: int) -> list[tuple[int, bytes]]:
        """The same batches, still encoded."""
        sql = f"SELECT seq, entries FROM {JOURNAL.name} WHERE part = ? AND seq > ? ORDER BY seq LIMIT ?"
        return self.database.query(sql, [partition, after, limit])

    def records(self, chunk: int = 5000) -> Iterator[tuple[str, int, ObjectRecord]]:
        """Every object with its partition, by name."""
        sql = f"SELECT * FROM {OBJECTS.name} WHERE name > ? ORDER BY name LIMIT ?"
        after = ""
        while rows := self.database.query(sql, [after, chunk]):
            yield from ((name, part, decode_record(stored)) for name, part, stored in rows if stored)
            after = rows[-1][0]

    def reports(self) -> dict[str, float]:
        return dict(self.database.query(f"SELECT name, value FROM {REPORTS.name}"))

    def add_to_inbox(self, messages: Sequence[tuple[int, InboxMessage]]) -> None:
        """Each message comes with the partition that is to read it."""
        self.database.put(INBOX, [(part, encode(message)) for part, message in messages], replace=False)

    def replace_contents(
        self,
        stamp: Stamp,
        controls: Controls,
        partitions: Collection[int],
        objects: Iterable[Sequence[tuple[int, Recovered]]],
    ) -> None:
        """Become a new catalog, in one transaction. `objects` are batches, each object with its partition.

        The objects wait in the inbox, so that a controller applies them as it does any other event.
        """
        database = self.database
        with database.transaction():
            database.create(TABLES)
            database.query(f"UPDATE {OWNERS.name} SET epoch = epoch + 1, owner = ''")  # fences any controller
            for table in TABLES:
                if table is not OWNERS:
                    database.query(f"DELETE FROM {table.name}")
            database.put(
                META, [("stamp", json.encode(stamp).decode()), ("controls", json.encode(controls).decode())]
            )
            self.register(partitions)
            for batch in objects:
                self.reserve({recovered.event.object: part for part, recovered in batch})
                self.add_to_inbox(batch)

    def edit_controls(self, edit: Callable[[Controls], None]) -> Controls:
        with self.database.transaction():
            return self._edit_controls(edit)

    def _edit_controls(self, edit: Callable[[Controls], None]) -> Controls:
        sql = f"SELECT value FROM {META.name} WHERE name = 'controls' {self.database.for_update}"
        controls = json.decode(self.database.query(sql)[0][0], type=Controls)
        edit(controls)
        self.database.put(META, [("controls", json.encode(controls).decode())])
        return controls


def _bind_new(controls: Controls, stores: Mapping[str, str]) -> None:
    """Of two controllers that bind one site, the first to commit wins."""
    for site, store in stores.items():
        if site not in controls.stores:
            controls.stores[site] = store
            controls.stores_serial += 1


def _rescan(controls: Controls) -> None:
    controls.revision += 1


def _numbers(partitions: Collection[int]) -> str:
    return ", ".join(str(int(part)) for part in partitions) or "NULL"
