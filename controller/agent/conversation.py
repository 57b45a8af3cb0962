"""The agent's half of the talk with a controller, apart from MQTT: what it obeys, and what it reports."""

import logging
from collections.abc import Callable

from msgspec.structs import replace

from controller import wire
from controller.agent.clock import SiteClock
from controller.agent.local_objects import LocalObjects
from controller.agent.ownership import CHALLENGE_OBJECTS, Admission, Ownership

log = logging.getLogger(__name__)


class Conversation:
    def __init__(
        self,
        objects: LocalObjects,
        ownership: Ownership,
        clock: SiteClock,
        trash_seconds: float = 0.0,
        usage: Callable[[], wire.Usage | None] = lambda: None,
    ) -> None:
        self._objects = objects
        self._ownership = ownership
        self._clock = clock
        self._trash_seconds = trash_seconds
        self._usage = usage
        self.keeps_old_versions = False
        self.store_fails = False
        self._rules = wire.rules_digest(objects.rules)
        self.status_wanted = False  # a controller cannot go on without one
        self._behind_catalog: str | None = None  # the owner whose commands the records have forgotten

    async def receive(self, message: wire.Commands) -> Admission:
        """Take in a message. Only on `OBEY` may its commands run. Raises `StoreError`."""
        owner_before = self._ownership.catalog
        greeting = message.greeting
        admission = await self._objects.with_room(
            lambda: self._ownership.admit(message.catalog, message.store, greeting)
        )
        asked = greeting is not None and greeting.heard is None
        unheeded = admission is not Admission.OBEY and bool(message.commands)
        self.status_wanted |= asked or unheeded or self._ownership.catalog != owner_before

        from_owner = message.catalog is not None and message.catalog == self._ownership.catalog
        if from_owner and greeting and greeting.heard is not None and greeting.heard_from == self._store_id:
            self._clock.hear(greeting.time, greeting.heard)
            self._compare_mark(greeting.answered)
            self._objects.drained = greeting.drained
        if admission is Admission.OBEY:
            self._compare_mark(message.answered)
            if self._is_behind:  # the mark stays as it is, so that a restart finds the same
                return Admission.NOT_YET
            records = self._objects.records
            records.mark = max(records.mark, message.mark)
            if message.catalog is None:  # such a controller knows no trash, so every site keeps its copy
                message.commands = [replace(c, trash_seconds=self._trash_seconds) for c in message.commands]
        return admission

    def _compare_mark(self, answered: int) -> None:
        """Records that are known to be lost prove nothing: they began again from no mark."""
        records = self._objects.records
        if records.mark < answered and not records.were_lost and not self._is_behind:
            self._behind_catalog = self._ownership.catalog
            self.status_wanted = True
            log.error(
                "this site has forgotten commands that it carried out, so it obeys no more. If it was "
                "restored from a snapshot, run `dynrep recover`; a clone needs its own mqtt.prefix"
            )

    @property
    def _is_behind(self) -> bool:
        return self._behind_catalog is not None and self._behind_catalog == self._ownership.catalog

    async def status(self, started: str) -> wire.Status:
        """Raises `StoreError` if the records cannot be read."""
        self.status_wanted = False
        self._ownership.note_contact()
        records = self._objects.records
        status = self.bare_status(online=True)
        status.started = started
        status.behind = self._is_behind
        if self._ownership.catalog is None:
            status.used = await records.is_used()
            status.challenge = list(await records.some_copies(CHALLENGE_OBJECTS))
        trash = await records.trash_total()
        status.trash_objects = trash.objects
        status.trash_bytes = trash.size_bytes
        status.full = self._objects.space.full
        status.store_fails = self.store_fails
        status.rules = self._rules
        status.hears_foreigner = self._ownership.hears_foreigner
        status.keeps_old_versions = self.keeps_old_versions
        status.usage = self._usage()
        status.skew_seconds = self._clock.skew_seconds
        status.tick = self._clock.tick()
        return status

    def bare_status(self, online: bool) -> wire.Status:
        """It names the store, so that no controller takes this agent's last will for another agent's."""
        catalog = self._ownership.catalog
        mark = self._objects.records.mark
        return wire.Status(wire.FORMAT, online, store=self._store_id, catalog=catalog, mark=mark)

    def acks(self, acks: list[wire.Ack]) -> wire.Acks:
        return wire.Acks(wire.FORMAT, acks, self._ownership.catalog, self._store_id)

    @property
    def _store_id(self) -> str:
        return self._objects.store.id
