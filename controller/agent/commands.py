"""Carries out the controller's commands. When in doubt, bytes stay where they are."""

import contextlib

from msgspec.structs import replace

from controller.agent.local_objects import LocalObjects, LockedObject
from controller.agent.ports import PeerError, Peers
from controller.agent.records import Aside, Copy, Suspect
from controller.agent.stores.base import ChangedError, Entry, StoreError
from controller.wire import Ack, Command, Outcome
from policies.events import Event

MAX_DETAIL_CHARS = 500
REMIND_SECONDS = 60.0


def is_notice(command: Command) -> bool:
    """A transfer that makes no copy. It only tells waiting readers where to fetch."""
    return command.command == "transfer" and not command.create


class Executor:
    def __init__(self, holdings: LocalObjects, peers: Peers, repair_after_seconds: float) -> None:
        self._holdings, self._store, self._peers = holdings, holdings.store, peers
        self._repair_after_seconds = repair_after_seconds

    async def handle(self, command: Command) -> Ack | None:
        """Safe to call at any time, with any command, however often. A notice has no ack."""
        if is_notice(command):
            return None
        try:
            async with self._holdings.exclusive(command.object) as slot:
                if answer := self._answer_from_memory(slot, command):
                    return answer
                slot.note(seq=command.seq, action=command.command, version=command.version, ack=None)
                slot.note(latest_at=max(slot.record.latest_at, command.written_at))
                ack = await self._run(slot, command)
                await slot.save(self._reminder(slot, command, ack), ack=ack)
                return ack
        except (StoreError, ChangedError) as error:
            return _ack(command, "failed", str(error))

    def _answer_from_memory(self, slot: LockedObject, command: Command) -> Ack | None:
        record = slot.record
        if command.seq > record.seq:
            return None
        if (command.seq, command.command, command.version) == (record.seq, record.action, record.version):
            return record.ack
        return replace(_ack(command, "stale"), latest_seq=record.seq)

    def _reminder(self, slot: LockedObject, command: Command, ack: Ack) -> list[Event]:
        """A write that waits for its create blocks transfers, so an overdue one is announced again."""
        copy = slot.record.copy
        if (command.command, ack.outcome) != ("transfer", "changed") or not copy or copy.version is not None:
            return []
        overdue = self._holdings.clock() - copy.written_at > REMIND_SECONDS
        return [self._holdings.write_event(slot.name, copy)] if overdue else []

    async def _run(self, slot: LockedObject, command: Command) -> Ack:
        try:
            if command.command == "create":
                return await self._create(slot, command)
            if command.checksum is None:
                return _ack(command, "failed", f"a {command.command} needs a checksum")
            if command.command == "transfer":
                return await self._transfer(slot, command, command.checksum)
            with self._holdings.dropping(slot.name):
                return await self._drop(slot, command)
        except ChangedError as error:
            return _ack(command, "changed", str(error))
        except StoreError as error:
            return _ack(command, "failed", str(error))

    async def _create(self, slot: LockedObject, command: Command) -> Ack:
        entry = await self._store.stat(slot.name)
        if command.written and command.checksum is None:
            entry = await self._restore_write(slot, command, entry)
        if entry is None:
            return _ack(command, "missing")
        checksum = await self._holdings.checksum(slot.name, entry)
        known = _unchanged(slot, entry, checksum)
        if command.checksum is not None:
            if checksum != command.checksum:
                self._suspect(slot, command, entry)
                raise ChangedError("the bytes have another checksum")
            _check_not_another(known, command)
        elif command.written:
            if known and known.came_by == "transfer" and known.version != command.version:
                return _ack(command, "missing", "the bytes here are still those that a transfer brought")
            _check_write(slot, command, entry, checksum)
        elif known and known.version is None:
            raise ChangedError("a write here is waiting for its own create")
        return await self._adopt(slot, command, entry, checksum)

    async def _adopt(self, slot: LockedObject, command: Command, entry: Entry, checksum: str) -> Ack:
        await self._store.sync(slot.name)
        known = _unchanged(slot, entry, checksum)
        copy = Copy(
            version=command.version,
            checksum=checksum,
            size=entry.size,
            written_at=command.written_at,
            came_by="write" if command.written else known.came_by if known else "adoption",
            stamp=entry.stamp,
            fingerprint=entry.fingerprint,
            tag=known.tag if known else None,
            content_type=known.content_type if known else entry.content_type,
        )
        slot.note(copy=copy, suspect=None, leaving=False)
        if command.written and command.written_at >= slot.record.latest_at:
            slot.note(aside=None)
        return replace(_ack(command, "held"), checksum=checksum, size=entry.size)

    async def _restore_write(self, slot: LockedObject, command: Command, entry: Entry | None) -> Entry | None:
        """Undo a repair that took a write for corruption. Returns what has the name afterwards."""
        aside = slot.record.aside
        if aside is None or aside.size != command.size or not await self._store.has_aside(aside.key):
            return entry
        if entry is not None:
            known = _unchanged(slot, entry, await self._holdings.checksum(slot.name, entry))
            if known is None or known.came_by != "transfer" or known.version == command.version:
                return entry
            # A write that lost must not displace the copy of the one that won.
            if known.written_at > command.written_at:
                return entry
            await slot.save(leaving=True)
            await self._store.set_aside(slot.name, entry, self._holdings.unique())
        await slot.save(copy=None, leaving=False)
        with contextlib.suppress(ChangedError):
            await self._store.restore(slot.name, aside.key)
        slot.note(aside=None)
        return await self._store.stat(slot.name)

    def _suspect(self, slot: LockedObject, command: Command, entry: Entry) -> Suspect | None:
        """Note since when `entry` has stood in place of this version's copy, if it does."""
        copy, suspect = slot.record.copy, slot.record.suspect
        if copy is None or (copy.version, copy.checksum) != (command.version, command.checksum):
            return None
        if suspect is None or suspect.fingerprint != entry.fingerprint:
            slot.note(suspect=Suspect(entry.fingerprint, self._holdings.clock()))
        return slot.record.suspect

    async def _transfer(self, slot: LockedObject, command: Command, checksum: str) -> Ack:
        entry = await self._store.stat(slot.name)
        if entry is not None:
            found = await self._holdings.checksum(slot.name, entry)
            known = _unchanged(slot, entry, found)
            _check_not_another(known, command)
            if found == checksum:
                return await self._adopt(slot, command, entry, checksum)
            suspect = self._suspect(slot, command, entry)
            if suspect is None:
                raise ChangedError("the name holds bytes that this agent does not know")
            if self._holdings.clock() - suspect.since < self._repair_after_seconds:
                raise ChangedError("the copy has changed; waiting for a write event before making it again")
        # `source_failed` would tell the controller that the name is free.
        unfetched: Outcome = "source_failed" if entry is None else "changed"
        try:
            async with self._peers.fetch(command.source or "", slot.name, command.version, checksum) as got:
                staged, received, size = await self._holdings.stage(got.chunks, got.content_type)
        except PeerError as error:
            return _ack(command, unfetched, f"{command.source}: {error}")
        try:
            if received != checksum:
                return _ack(command, unfetched, f"{command.source}: its bytes have another checksum")
            if entry is not None:
                aside = Aside(self._holdings.unique(), entry.size)
                await slot.save(aside=aside)
                await self._store.set_aside(slot.name, entry, aside.key)
            copy = Copy(
                version=command.version,
                checksum=checksum,
                size=size,
                written_at=command.written_at,
                came_by="transfer",
                stamp=staged.stamp,
                content_type=staged.content_type,
            )
            await self._holdings.install(slot, staged, copy, overwrite=False)
        finally:
            await self._store.discard(staged)
        return replace(_ack(command, "held"), checksum=checksum, size=size, moved=True)

    async def _drop(self, slot: LockedObject, command: Command) -> Ack:
        copy, entry = slot.record.copy, await self._store.stat(slot.name)
        if entry is None:
            await self._store.check_identity()  # an unmounted store looks empty too
            slot.note(copy=None, suspect=None, leaving=False)
            return _ack(command, "dropped")
        if copy is None:
            raise ChangedError("the name holds bytes that this agent does not know")
        if copy.version != command.version:
            return _ack(command, "dropped")
        damaged = copy.checksum != await self._holdings.checksum(slot.name, entry)
        # Under the fingerprint that was confirmed, other bytes are damage and not a write.
        if copy.checksum != command.checksum or (damaged and entry.fingerprint != copy.fingerprint):
            self._suspect(slot, command, entry)
            raise ChangedError("the bytes have another checksum")
        if entry.fingerprint != copy.fingerprint:
            await self._adopt(slot, replace(command, written_at=copy.written_at), entry, copy.checksum)
            return _ack(command, "rewritten")
        slot.note(leaving=False)  # an earlier try left the copy whole
        if not command.deleted and (refusals := await self._ask_witnesses(command)):
            return _ack(command, "no_witness", refusals)
        await slot.save(leaving=True)
        if command.aside or damaged:
            await self._store.set_aside(slot.name, entry, self._holdings.unique())
        else:
            await self._store.remove(slot.name, entry)
        slot.note(copy=None, suspect=None, leaving=False)
        return _ack(command, "dropped")

    async def _ask_witnesses(self, command: Command) -> str | None:
        """None once a witness has vouched; otherwise why each did not."""
        refusals = []
        for witness in command.witnesses:
            try:
                if witness.site == self._holdings.site:
                    raise PeerError("a site is no witness for itself")
                voucher = await self._peers.vouch(command.object, witness)
                if voucher.site != witness.site:
                    raise PeerError(f"its url leads to site {voucher.site!r}")
                if voucher.store_id == self._store.id:
                    raise PeerError("it shares this site's store")
                return None
            except PeerError as error:
                refusals.append(f"{witness.site}: {error}")
        return "; ".join(refusals) or "the command names no witness"


def _ack(command: Command, outcome: Outcome, detail: str | None = None) -> Ack:
    detail = detail and detail[:MAX_DETAIL_CHARS]
    return Ack(
        object=command.object, version=command.version, seq=command.seq, outcome=outcome, detail=detail
    )


def _unchanged(slot: LockedObject, entry: Entry, checksum: str) -> Copy | None:
    """The recorded copy, if nobody has written to the name since."""
    copy = slot.record.copy_of(entry)
    return copy if copy and copy.checksum == checksum else None


def _check_not_another(known: Copy | None, command: Command) -> None:
    """Equal bytes are not enough: relabelled, they could be dropped as the version that they are not."""
    if known is None or known.version == command.version:
        return
    if known.version is None:
        raise ChangedError("a write here is waiting for its own create")
    if known.checksum != command.checksum or known.written_at > command.written_at:
        raise ChangedError("the name holds another version")


def _check_write(slot: LockedObject, command: Command, entry: Entry, checksum: str) -> None:
    """Raises `ChangedError` if these cannot be the bytes that the write event announced."""
    copy, known = slot.record.copy, _unchanged(slot, entry, checksum)
    if entry.size != command.size:
        raise ChangedError(f"the write had {command.size} bytes, but the name holds {entry.size}")
    if known is None:
        if copy and copy.tag and copy.tag == command.tag and copy.checksum != checksum:
            raise ChangedError("the bytes have changed since the endpoint wrote them")
    elif known.tag is not None:
        if known.tag != command.tag:
            raise ChangedError("the bytes are those of another write")
    elif known.came_by == "write" and known.written_at > command.written_at:
        raise ChangedError("the bytes are those of a later write")
