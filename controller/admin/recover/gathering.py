"""Collects what the agents, the topic and the former catalog know, by object. It changes nothing.

The evidence is kept in a temporary SQLite file, so it need not fit in memory.
"""

import asyncio
import sqlite3
import time
from collections.abc import AsyncIterator, Collection, Iterator, Mapping
from itertools import groupby, islice
from operator import itemgetter
from typing import Any

from msgspec import msgpack

from controller.admin.recover.candidates import Evidence, FormerVersion
from controller.agent.peers import HttpPeers
from controller.agent.ports import PeerError
from controller.agent.protocol import Inventoried
from controller.catalog.catalog import INBOX, Catalog
from controller.config import Config
from controller.core.state import InboxMessage, Recovered, Version, decode_inbox_message
from controller.errors import DynrepError
from controller.kafka.reading import read_records
from controller.sources import make_parser
from controller.sources.event_json import RejectedError
from policies.events import Event, Op

HASHED_AT_ONCE = 16
INBOX_ROWS_AT_ONCE = 5000
# Kinds of row that are not a site's inventory. No site's name has a space.
_CHANGE = "change "
_VERSION = "former version"
_decode_line = msgpack.Decoder(Inventoried).decode
_decode_event = msgpack.Decoder(Event).decode
_decode_version = msgpack.Decoder(FormerVersion).decode


class Gathered:
    def __init__(self) -> None:
        self._db = sqlite3.connect("")
        self._db.execute(
            "CREATE TABLE facts (name TEXT, kind TEXT, time REAL, body BLOB,"
            " PRIMARY KEY (name, kind)) WITHOUT ROWID"
        )

    def close(self) -> None:
        self._db.close()

    async def add_site(self, peers: HttpPeers, site: str) -> None:
        try:
            async for line in peers.inventory(site):
                row = (line.name, site, 0.0, msgpack.encode(line))
                self._db.execute("INSERT OR REPLACE INTO facts VALUES (?, ?, ?, ?)", row)
        except PeerError as error:
            raise DynrepError(f"{site} could not be listed, so nothing was changed: {error}") from None

    async def add_topic(self, config: Config, consumer: Any, offsets: Mapping[int, range]) -> None:
        """A delete that no controller has applied yet is known only to the topic."""
        parse = make_parser(config.source, config.sites)
        reject_after = time.time() + config.run.max_future_seconds
        async for records in read_records(consumer, config.kafka.topic, offsets):
            for record in records:
                try:
                    event = parse(record.value)
                except RejectedError:
                    continue
                if event and event.op != "read" and (event.time <= reject_after or event.via == "agent"):
                    self.add_change(event)

    def add_catalog(self, catalog: Catalog, any_site: str) -> None:
        """A backup knows which objects are tracked, their versions, and its tombstones."""
        for name, _, record in catalog.records():
            if record.logged_delete is not None:  # an outdated catalog may have taken an echo for a user's
                self.add_change(record.logged_delete)
            elif record.life is not None:
                op: Op = "delete" if record.life.deleted else "import"
                self.add_change(Event(record.life.changed_at, name, any_site, record.life.size, op))
            if record.copies is not None and record.version is not None:
                is_assumed = record.life is not None and not record.life.changes
                self._add_version(name, record.version, record.copies.first, is_assumed)
        for message in _inbox_messages(catalog):
            if isinstance(message, Recovered):
                self._add_recovered(message)

    def _add_recovered(self, recovered: Recovered) -> None:
        """What an earlier recovery found, and no controller has taken in yet."""
        event = recovered.event
        version = recovered.version
        op: Op = "delete" if version is None else "import"
        self.add_change(Event(event.time, event.object, event.site, event.size, op))
        if version is not None:
            self._add_version(event.object, version, event.site, is_assumed=event.op == "import")

    def _add_version(self, name: str, version: Version, home: str, is_assumed: bool) -> None:
        if version.checksum is not None:
            former = FormerVersion(home, version.checksum, version.written_at, is_assumed)
            row = (name, _VERSION, 0.0, msgpack.encode(former))
            self._db.execute("INSERT OR REPLACE INTO facts VALUES (?, ?, ?, ?)", row)

    def add_change(self, event: Event) -> None:
        """Only the latest of each kind at each site can matter."""
        kind = f"{_CHANGE}{event.op} {event.via} {event.site}"
        self._db.execute(
            "INSERT INTO facts VALUES (?, ?, ?, ?) ON CONFLICT DO UPDATE"
            " SET time = excluded.time, body = excluded.body WHERE excluded.time >= time",
            (event.object, kind, event.time, msgpack.encode(event)),
        )

    async def objects(self, peers: HttpPeers, all_tracked_at: Collection[str]) -> AsyncIterator[Evidence]:
        """Each object's evidence, by name. At the sites `all_tracked_at`, every file counts as tracked."""
        found = self._by_name(all_tracked_at)
        while batch := list(islice(found, HASHED_AT_ONCE)):
            await asyncio.gather(*(_hash_unknown_bytes(peers, evidence) for evidence in batch))
            for evidence in batch:
                yield evidence

    def _by_name(self, all_tracked_at: Collection[str]) -> Iterator[Evidence]:
        rows = self._db.execute("SELECT name, kind, body FROM facts ORDER BY name")
        for name, facts in groupby(rows, itemgetter(0)):
            evidence = Evidence(name)
            for _, kind, body in facts:
                if kind.startswith(_CHANGE):
                    evidence.changes.append(_decode_event(body))
                elif kind == _VERSION:
                    evidence.former_version = _decode_version(body)
                else:
                    evidence.sites[kind] = _decode_line(body)
            on_record = any(line.recorded or site in all_tracked_at for site, line in evidence.sites.items())
            evidence.is_tracked = on_record or bool(evidence.changes)
            yield evidence


def _inbox_messages(catalog: Catalog) -> Iterator[InboxMessage]:
    sql = f"SELECT id, body FROM {INBOX.name} WHERE id > ? ORDER BY id LIMIT {INBOX_ROWS_AT_ONCE}"
    after = -1
    while rows := catalog.database.query(sql, [after]):
        yield from (decode_inbox_message(body) for _, body in rows)
        after = rows[-1][0]


async def _hash_unknown_bytes(peers: HttpPeers, evidence: Evidence) -> None:
    """An inventory does not hash the files that have no record, since most of those are not dynrep's."""
    for site, line in evidence.sites.items():
        if evidence.is_tracked and line.found is not None and line.found.checksum is None:
            try:
                evidence.sites[site] = await peers.inventory_of(site, evidence.name)
            except PeerError as error:
                raise DynrepError(f"{site} stopped answering, so nothing was changed: {error}") from None
