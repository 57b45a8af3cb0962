"""Withdraws a version that no site has any more, so that listings do not show what cannot be read.

That happens when a site's store is replaced or the site leaves the config, and when someone removes a last
copy with no event. Every site must say twice that it lacks the bytes, since a copy that moves can be missed
at both ends. A write that the controller never confirmed then gives way to what the sites had before it,
which the controller may still take for current. Any other version gives way to a tombstone.

This changes only the directory, and deletes nothing. A site that hears of a withdrawal and does hold the
bytes, as when it comes back into the config, puts the version back. So does a later command that confirms it.
"""

import logging
from functools import partial, reduce
from math import inf, nextafter

import msgspec
from msgspec.structs import replace

from controller.agent.directory.changes import NameChange, change_in, merge
from controller.agent.directory.messages import Reply, RollCall, Search
from controller.agent.directory.replica import Replica
from controller.agent.directory.table import DirectoryTable
from controller.agent.stores.base import BadNameError, Entry

log = logging.getLogger(__name__)
SEARCHES = 2
ROLL_CALL_NAMES = 200
ROLL_CALL_SECONDS = 15.0
MAX_LOOK_AGAIN_SECONDS = 3600.0
_STORES = "stores"  # a note: each site's store, as of the last roll call


class Losses:
    def __init__(self, replica: Replica) -> None:
        self._replica = replica
        self._objects = replica.objects
        self._awaited_since = replica.steady()
        self._look_again_at = replica.steady()
        self._last_missed = ""

    async def report(self, lost: NameChange) -> None:
        """Raises `PeerError` unless every site answers."""
        if not self._replica.is_complete:
            return
        search = Search(lost)
        others = self._replica.neighbours.values()
        for _ in range(SEARCHES):
            replies = [await self.answer_search(search), *[await other.ask(search) for other in others]]
            if not all(reply.lacks for reply in replies):
                return
        if self._replica.known(lost.name) != lost:
            return
        remaining = [change for reply in replies for change in reply.changes if lost.pending]
        tombstone = NameChange(
            name=lost.name, site=self._objects.site, written_at=lost.written_at, deleted=True
        )
        instead = reduce(merge, remaining) if remaining else tombstone
        await self._replica.record(replace(_overruling(instead, lost), withdraws=lost.checksum))
        fields = {"object": lost.name, "site": lost.site, "older_version_remains": not instead.deleted}
        log.warning("no site has an object's latest version any more", extra=fields)
        await self._replica.announce(lost.name)

    async def search_for_missed(self) -> None:
        """Search for what a command did not find here. If that was the last copy, no drop will tell of it.

        The next call goes on after a name that fails, so that one name cannot hold up the rest.
        """
        database = self._replica.database
        while self._replica.is_complete:
            name = database.glance(lambda table: table.next_missed(self._last_missed))
            self._last_missed = name or ""
            if name is None:
                return
            if (known := self._replica.known(name)) is not None and not known.deleted:
                await self.report(known)
            await database.in_directory(partial(DirectoryTable.forget_missed, name=name))

    async def answer_search(self, search: Search) -> Reply:
        lost = search.change
        try:
            entry = await self._objects.store.stat(lost.name)
        except BadNameError:
            entry = None
        await self._objects.store.check_identity()  # an unmounted store looks empty too
        record = await self._objects.records.get(lost.name)
        if record.incoming is not None:
            return Reply()
        if entry is not None:
            copy = record.copy_of(entry)
            if copy is None or not lost.outdates(copy.written_at, copy.checksum):
                return Reply()
        elif record.copy is not None:
            record = replace(record, copy=None)
        change = change_in(self._objects.site, lost.name, record)
        return Reply(lacks=[lost.name], changes=[change] if change else [])

    async def undo_wrong_withdrawals(self) -> None:
        """A copy that is on record here and gone is looked for again and again, ever more seldom."""
        now = self._replica.steady()
        if await self._look_for_withdrawn(awaited=False):
            self._awaited_since = now
            self._look_again_at = now
        elif now >= self._look_again_at:
            await self._look_for_withdrawn(awaited=True)
            self._look_again_at = now + min(now - self._awaited_since, MAX_LOOK_AGAIN_SECONDS)

    async def _look_for_withdrawn(self, awaited: bool) -> bool:
        """Returns whether any of them is still awaited."""
        database = self._replica.database
        is_any_awaited = False
        names = database.glance(lambda table: table.withdrawals(awaited, "", ROLL_CALL_NAMES))
        while names:
            outcomes = {name: await self.put_back_if_held(name) for name in names}
            is_any_awaited |= any(outcomes.values())
            await database.in_directory(partial(DirectoryTable.settle_withdrawals, awaited=outcomes))
            names = database.glance(
                partial(DirectoryTable.withdrawals, awaited=awaited, after=names[-1], limit=ROLL_CALL_NAMES)
            )
        return is_any_awaited

    async def put_back_if_held(self, name: str) -> bool:
        """Returns whether this site has the withdrawn version on record, and lacks its bytes."""
        known = self._replica.known(name)
        record = await self._objects.records.get(name)
        held = change_in(self._objects.site, name, record)
        if known is None or held is None or held.deleted or held.checksum != known.withdraws:
            return False
        entry = await self._objects.store.stat(name)
        if entry is None:
            return True
        await self._objects.store.check_identity()
        if record.copy_of(entry) is None and not await self._has_checksum(name, entry, held):
            return False
        await self._replica.record(_overruling(held, known))
        self._replica.spread_news()
        return False

    async def _has_checksum(self, name: str, entry: Entry, change: NameChange) -> bool:
        return entry.size == change.size and await self._objects.checksum(name, entry) == change.checksum

    async def check_after_a_lost_store(self) -> None:
        """Go through all names if a site has left or has another store. One site does that for all."""
        if self._replica.sites[:1] != [self._objects.site] or not self._replica.is_complete:
            return
        stores = {site: other.cursor.store for site, other in self._replica.neighbours.items()}
        stores[self._objects.site] = self._objects.store.id
        database = self._replica.database
        saved = database.glance(lambda table: table.note(_STORES))
        before = msgspec.json.decode(saved, type=dict[str, str]) if saved else None
        if before == stores:
            return
        # With no note, this site is new or has only now become the first, and cannot tell what has changed.
        if before is None or any(store and stores.get(site) != store for site, store in before.items()):
            await self._call_the_roll()
        await database.in_directory(
            lambda table: table.set_note(_STORES, msgspec.json.encode(stores).decode())
        )

    async def _call_the_roll(self) -> None:
        names = await self._names_after("")
        while names:
            missing = (await self.answer_roll_call(RollCall(names))).lacks
            for other in self._replica.neighbours.values():
                if missing:
                    missing = (await other.ask(RollCall(missing), ROLL_CALL_SECONDS)).lacks
            for name in missing:
                if (change := self._replica.known(name)) is not None and not change.deleted:
                    await self.report(change)
            names = await self._names_after(names[-1])

    async def _names_after(self, after: str) -> list[str]:
        page = await self._replica.read_all(lambda table: table.page("", "", after, ROLL_CALL_NAMES))
        return [version.name for version in page.objects]

    async def answer_roll_call(self, roll_call: RollCall) -> Reply:
        """By the records alone, so that it costs the store no request."""
        lacks = []
        for name in roll_call.names:
            copy = (await self._objects.records.get(name)).copy
            known = self._replica.known(name)
            if copy is None or known is None or copy.checksum != known.checksum:
                lacks.append(name)
        return Reply(lacks=lacks)


def _overruling(change: NameChange, other: NameChange) -> NameChange:
    """`change`, such that it wins over `other`, and loses to whatever a later command confirms."""
    return replace(change, promoted_to=nextafter(other.order, inf), seq=max(1, change.seq, other.seq))
