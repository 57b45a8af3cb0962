"""Takes each event to the partition that owns its object."""

from collections.abc import Iterable, Sequence
from itertools import chain

from msgspec import json

from controller.core.intake import Item, Run
from controller.core.partition import Partition
from controller.core.ports import Changes, DeadLetter, Reader, Settings
from controller.core.state import Forward, ObjectRecord, encode
from controller.core.working_set import CachedObject, WorkingSet
from controller.errors import DynrepError
from offline_audit.journal import Forwarded, Skip
from policies.events import Event

MAX_WINDOWS_PER_STEP = 256

# An event from the inbox sorts among the items by its time, with this in place of a partition.
MAIL = -1
Inbox = dict[int, tuple[int, Forward]]  # by id, with the owning partition


class Router:
    def __init__(
        self, settings: Settings, reader: Reader, objects: WorkingSet, partitions: dict[int, Partition]
    ) -> None:
        self._settings, self._reader, self._objects, self._partitions = settings, reader, objects, partitions

    def apply(self, runs: Sequence[Run], letters: Sequence[Item], mail: Inbox, changes: Changes) -> None:
        """Apply Kafka's `runs` and the inbox's `letters` in order of time, as far as one step may go."""
        if not letters and self._are_independent(runs):
            for run in runs:
                rest = self._partitions[run.partition].apply_plain_reads(run)
                self._route(rest, mail, {}, max(1, MAX_WINDOWS_PER_STEP // len(runs)), changes)
            return
        items = sorted(chain(letters, *(run.items() for run in runs)))
        askers = {
            event.object: mail[offset][0] if number == MAIL else number
            for _, number, offset, event in reversed(items)
            if type(event) is Event and event.object not in self._objects.slots
        }
        self._route(items, mail, self._find_owners(askers), MAX_WINDOWS_PER_STEP, changes)

    def _are_independent(self, runs: Sequence[Run]) -> bool:
        """Whether each run has only its own partition's objects, so that their order does not matter."""
        askers: dict[str, int] = {}
        for run in runs:
            own = {event.object: run.partition for event in run.events if type(event) is Event}
            if not askers.keys().isdisjoint(own):
                return False
            askers |= own
        if self._find_owners(askers):
            return False
        slots = self._objects.slots
        return all(name not in slots or slots[name].partition == number for name, number in askers.items())

    def _route(
        self, items: Iterable[Item], mail: Inbox, foreign: dict[str, int], windows: int, changes: Changes
    ) -> None:
        partitions, slots = self._partitions, self._objects.slots
        limit = self._settings.step_share(len(partitions))
        for _, number, offset, event in items:
            if type(event) is not Event:
                self._pass_over(partitions[number], offset, event, changes)
                continue
            name = event.object
            slot = slots.get(name)
            if slot is None and name not in foreign:
                slot = slots[name] = CachedObject(
                    name, mail[offset][0] if number == MAIL else number, ObjectRecord()
                )
            if slot is not None:
                owner = partitions[slot.partition]
                window_end = owner.progress.window_end
                if window_end is None or event.time > window_end:
                    windows -= 1
                    if windows < 0 or not owner.advance(event.time, limit):
                        return

            if number == MAIL:
                changes.read_mail.append((offset,))
                self._forward(slot, mail[offset][1], foreign, changes)
                continue
            home = partitions[number]
            if slot is not None and slot.partition == number:
                home.apply(slot, event, number, offset)
            else:
                home.journal.append(Skip(offset))
                home.count("forwarded")
                self._forward(slot, Forward(event, number, offset), foreign, changes)
            progress = home.progress
            progress.offset = offset + 1
            if progress.flood:
                progress.flood -= 1

    def _find_owners(self, askers: dict[str, int]) -> dict[str, int]:
        """Cache our objects, and return the owners of the others. A new one is its first asker's."""
        slots = self._objects.slots
        foreign = self._objects.load(askers)
        # Another controller may meet the same new object, or forget it again, so the catalog decides.
        while self._settings.shared and (
            new := {n: p for n, p in askers.items() if n not in slots and n not in foreign}
        ):
            self._reader.reserve(new)
            foreign |= self._objects.load(new)
        return foreign

    def _forward(
        self, slot: CachedObject | None, forward: Forward, foreign: dict[str, int], changes: Changes
    ) -> None:
        event = forward.event
        if slot is None:
            changes.mail.append((foreign[event.object], encode(forward)))
            return
        owner = self._partitions[slot.partition]
        if event.site in owner.placer.prices.storage:
            owner.apply(slot, event, forward.partition, forward.offset)
            owner.journal.append(Forwarded(owner.offset, event))
        else:  # its sender runs with another config
            owner.count("rejected unknown_site")
            detail = f"site: {event.site!r} is not in the config"
            letter = DeadLetter(forward.partition, forward.offset, json.encode(event), "unknown_site", detail)
            changes.dead_letters.append(letter)

    def _pass_over(self, home: Partition, offset: int, letter: object, changes: Changes) -> None:
        progress, cap = home.progress, self._settings.run.max_rejected
        progress.offset = offset + 1
        if not isinstance(letter, DeadLetter):
            home.count("ignored")
            return
        progress.flood += 1
        if progress.flood > cap:
            raise DynrepError(
                f"partition {home.number} has {cap} more rejected events than accepted ones; the latest, at "
                f"offset {offset}: {letter.detail}. Nothing from there on was consumed. Correct the config "
                "or the producer, or raise run.max_rejected to send them to the dead-letter topic"
            )
        home.count(f"rejected {letter.reason}")
        home.journal.append(Skip(offset))
        changes.dead_letters.append(letter)
