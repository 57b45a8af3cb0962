"""Takes each event to the partition that owns its object.

An object belongs to the partition on which it was first seen. An event that arrives on another is forwarded:
at once if this controller owns both, and otherwise through the catalog's inbox, in the same commit that moves
the offset past it. So it counts exactly once. The journal notes every event that is not simply applied where
it arrived, so that the audit can follow.
"""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

from msgspec import json

from controller.core import echoes
from controller.core.echoes import Ruling
from controller.core.intake import EarlyEvent, OrderedRecord, Run
from controller.core.partition import Partition
from controller.core.ports import Changes, DeadLetter, Reader, Settings
from controller.core.state import Forward, ObjectRecord, Recovered, encode
from controller.core.working_set import CachedObject, WorkingSet
from controller.errors import DynrepError
from offline_audit.journal import Forwarded, Skip
from policies.events import Event

MAX_WINDOWS_PER_STEP = 256

# An event from the inbox sorts among the items by its time, with this for a partition and its id for an
# offset.
INBOX = -1


class Delivery(NamedTuple):
    """An event from the inbox."""

    owner: int
    message: Forward | Recovered
    time: float  # when to apply it


Deliveries = dict[int, Delivery]  # by their ids in the inbox


class Router:
    def __init__(
        self, settings: Settings, reader: Reader, objects: WorkingSet, partitions: dict[int, Partition]
    ) -> None:
        self._settings = settings
        self._reader = reader
        self._objects = objects
        self._partitions = partitions

    def apply(
        self, runs: Sequence[Run], inbox: Sequence[OrderedRecord], deliveries: Deliveries, changes: Changes
    ) -> None:
        """Apply Kafka's `runs` and the items of the `inbox` in order of time, as far as one step may go."""
        if not inbox and self._are_independent(runs):
            for run in runs:
                rest = self._partitions[run.partition].apply_plain_reads(run)
                self._route(rest, deliveries, {}, max(1, MAX_WINDOWS_PER_STEP // len(runs)), changes)
            return
        items = sorted(chain(inbox, *(run.items() for run in runs)))
        askers = {
            event.object: deliveries[offset].owner if number == INBOX else number
            for _, number, offset, event in reversed(items)
            if isinstance(event, Event) and event.object not in self._objects.cached
        }
        self._route(items, deliveries, self._find_owners(askers), MAX_WINDOWS_PER_STEP, changes)

    def _are_independent(self, runs: Sequence[Run]) -> bool:
        """Whether each run has only its own partition's objects, so that their order does not matter."""
        askers: dict[str, int] = {}
        for run in runs:
            own = dict.fromkeys(run.names(), run.partition)
            if not askers.keys().isdisjoint(own):
                return False
            askers |= own
        if self._find_owners(askers):
            return False
        cached = self._objects.cached
        return all(name not in cached or cached[name].partition == number for name, number in askers.items())

    def _find_owners(self, askers: dict[str, int]) -> dict[str, int]:
        """Cache our objects, and return the owners of the others. A new one is its first asker's."""
        cached = self._objects.cached
        foreign = self._objects.load(askers)
        # Another controller may meet the same new object, or forget it again, so the catalog decides.
        while self._settings.shared:
            new = {
                name: asker for name, asker in askers.items() if name not in cached and name not in foreign
            }
            if not new:
                break
            self._reader.reserve(new)
            foreign |= self._objects.load(new)
        return foreign

    def _route(
        self,
        items: Iterable[OrderedRecord],
        deliveries: Deliveries,
        foreign: dict[str, int],
        windows: int,
        changes: Changes,
    ) -> None:
        """Stops early if more than `windows` audit windows, or too many expiries, come before an event."""
        limit = self._settings.step_share(len(self._partitions))
        for _, number, offset, event in items:
            if not isinstance(event, Event):
                self._pass_over(self._partitions[number], offset, event, changes)
                continue
            delivery = deliveries[offset] if number == INBOX else None
            cached = self._objects.cached.get(event.object)
            if cached is None and event.object not in foreign:
                cached = CachedObject(event.object, delivery.owner if delivery else number, ObjectRecord())
                self._objects.cached[event.object] = cached

            if cached is not None:
                owner = self._partitions[cached.partition]
                time = delivery.time if delivery else event.at if type(event) is EarlyEvent else event.time
                window_end = owner.progress.window_end
                if window_end is None or time > window_end:
                    windows -= 1
                    if windows < 0 or not owner.advance(time, limit):
                        return
            if delivery is None:
                self._route_record(cached, event, number, offset, foreign, changes)
            else:
                changes.read_inbox.append((offset,))
                self._deliver(cached, delivery, foreign, changes)

    def _route_record(
        self,
        cached: CachedObject | None,
        event: Event,
        number: int,
        offset: int,
        foreign: dict[str, int],
        changes: Changes,
    ) -> None:
        home = self._partitions[number]
        is_home = cached is not None and cached.partition == number
        if cached is not None and is_home and type(event) is Event and self._is_users(home, cached, event):
            home.apply(cached, event, event.time, _version_id(event, number, offset))
            home.progress.offset = offset + 1
        else:
            forward = Forward(event, number, offset)
            if isinstance(event, EarlyEvent):
                home.counts.add("ahead")
                forward = Forward(event.plain(), number, offset, event.at)
            if not is_home:
                home.counts.add("forwarded")
            home.journal.append(Skip(offset))
            # Before the event is applied, because what that adds to the journal comes after the skip.
            home.progress.offset = offset + 1
            self._forward(cached, forward, foreign, changes)
        if home.progress.flood:
            home.progress.flood -= 1

    def _deliver(
        self, cached: CachedObject | None, delivery: Delivery, foreign: dict[str, int], changes: Changes
    ) -> None:
        message = delivery.message
        if isinstance(message, Forward):
            self._forward(cached, message, foreign, changes)
        elif cached is not None:  # a recovery has reserved each object for the partition that it writes to
            owner = self._partitions[cached.partition]
            if self._is_at_known_site(owner, Forward(message.event, owner.number, -1), changes):
                owner.adopt(cached, message, delivery.time)
                owner.journal.append(Forwarded(owner.offset, message.event, delivery.time))

    def _forward(
        self, cached: CachedObject | None, forward: Forward, foreign: dict[str, int], changes: Changes
    ) -> None:
        """Apply an event that is away from its record, or pass it on to another controller."""
        event = forward.event
        if cached is None:
            changes.inbox.append((foreign[event.object], encode(forward)))
            return
        owner = self._partitions[cached.partition]
        if not self._is_at_known_site(owner, forward, changes):
            return
        ruling = Ruling.USERS if forward.proven else self._rule_on(owner, cached, event)
        if ruling is Ruling.USERS:
            time = event.time if forward.at is None else forward.at
            owner.apply(cached, event, time, _version_id(event, forward.partition, forward.offset))
            owner.journal.append(Forwarded(owner.offset, event, forward.at))
        elif ruling is Ruling.ASK_THE_SITE:
            echoes.hold_back(cached.record, forward)
            owner.changed[cached.name] = cached
        else:
            owner.counts.add("echo")

    def _is_users(self, owner: Partition, cached: CachedObject, event: Event) -> bool:
        return event.via is None or self._rule_on(owner, cached, event) is Ruling.USERS

    @staticmethod
    def _rule_on(owner: Partition, cached: CachedObject, event: Event) -> Ruling:
        if not echoes.is_logged_change(event):
            return Ruling.USERS
        return echoes.rule_on(cached.record, event, owner.progress.touches_known_since or 0.0)

    @staticmethod
    def _is_at_known_site(owner: Partition, forward: Forward, changes: Changes) -> bool:
        """If not, its sender runs with another config, and it becomes a dead letter."""
        event = forward.event
        sites = owner.placer.prices.storage
        unknown = [site for site in (event.site, event.held_at) if site is not None and site not in sites]
        if not unknown:
            return True
        owner.counts.add_rejection("unknown_site")
        detail = f"site: {unknown[0]!r} is not in the config"
        rejected = DeadLetter(forward.partition, forward.offset, json.encode(event), "unknown_site", detail)
        changes.dead_letters.append(rejected)
        return False

    def _pass_over(self, home: Partition, offset: int, rejected: DeadLetter | None, changes: Changes) -> None:
        """Pass a record that is no demand, or is rejected. A flood of rejections stops the controller."""
        progress = home.progress
        progress.offset = offset + 1
        if rejected is None:
            home.counts.add("ignored")
            return
        progress.flood += 1
        cap = self._settings.run.max_rejected
        if progress.flood > cap:
            raise DynrepError(
                f"partition {home.number} has {cap} more rejected events than accepted ones; the latest, at "
                f"offset {offset}: {rejected.detail}. Nothing from there on was consumed. Correct the "
                "config or the producer, or raise run.max_rejected to send them to the dead-letter topic"
            )
        home.counts.add_rejection(rejected.reason)
        home.journal.append(Skip(offset))
        changes.dead_letters.append(rejected)


def _version_id(event: Event, partition: int, offset: int) -> str:
    """Where and when a version's event first arrived. The time tells a topic from one that was made anew."""
    return f"{partition}-{offset}-{round(event.time * 1000)}"
