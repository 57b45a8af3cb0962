"""What an agent does by itself, again and again: tidying up, and watching what can change."""

import asyncio
import contextlib
import logging
import time

from controller.agent.clock import SiteClock
from controller.agent.conversation import Conversation
from controller.agent.database import AgentDatabase
from controller.agent.local_objects import LocalObjects
from controller.agent.metrics import Metrics
from controller.agent.ownership import Ownership
from controller.agent.peers import HttpPeers
from controller.agent.ports import PeerError
from controller.agent.reserve import Reserve
from controller.agent.stores.base import ChangedError, Store, StoreError
from controller.agent.stores.disk import on_disk
from controller.agent.trash import Trash

log = logging.getLogger(__name__)
TIDY_SECONDS = 60.0
TRASH_SECONDS = 2.0
MACHINE_SECONDS = 1.0
PEER_SECONDS = 5.0
CUT_OFF_SECONDS = 0.1
PEER_DEADLINE_SECONDS = 2.0
VERSIONING_SECONDS = 900.0
STORE_SECONDS = 10.0


async def tidy(objects: LocalObjects, database: AgentDatabase) -> None:
    while True:
        try:
            await database.forget_idle(time.time())
            await objects.recover()
        except (StoreError, ChangedError) as error:
            log.warning("the store is not usable", extra={"cause": str(error)})
        await asyncio.sleep(TIDY_SECONDS)


async def clear_trash(objects: LocalObjects, clock: SiteClock, ownership: Ownership) -> None:
    while True:
        await asyncio.sleep(TRASH_SECONDS)
        # A clock that is far ahead would empty the trash early, so wait for the controller's.
        time_is_known = clock.skew_seconds is not None or ownership.catalog is None
        if time_is_known and not ownership.refusal:
            with contextlib.suppress(StoreError):
                await Trash(objects).clear_due()


async def watch_machine(reserve: Reserve, clock: SiteClock, metrics: Metrics) -> None:
    was_full = was_skewed = False
    while True:
        await on_disk(reserve.refill)
        if reserve.full and not was_full:
            log.error("the disk is full; this site takes no new bytes, but still deletes and drains")
        skewed = clock.correction_seconds != 0
        if skewed and not was_skewed:
            fields = {"ahead_seconds": round(-clock.correction_seconds, 1)}
            log.warning("this machine's clock is wrong; following the controller's", extra=fields)
        was_full = reserve.full
        was_skewed = skewed
        metrics.full.set(reserve.full)
        await asyncio.sleep(MACHINE_SECONDS)


async def watch_versioning(store: Store, conversation: Conversation) -> None:
    while True:
        old_versions = await store.old_versions()
        conversation.keeps_old_versions = old_versions.state == "kept"
        if conversation.keeps_old_versions:
            log.warning("a drop frees nothing in this bucket", extra={"cause": old_versions.detail})
        await asyncio.sleep(VERSIONING_SECONDS)


async def watch_store(store: Store, conversation: Conversation) -> None:
    """An agent outlives its disk. Unless it says so, the copies that were there go on counting."""
    while True:
        # A timer, and no timeout: a call to a disk that hangs cannot be cancelled.
        hung = asyncio.get_running_loop().call_later(
            STORE_SECONDS, setattr, conversation, "store_fails", True
        )
        try:
            await store.check_identity()
            conversation.store_fails = False
        except StoreError:
            conversation.store_fails = True
        finally:
            hung.cancel()
        await asyncio.sleep(STORE_SECONDS)


async def ask_peers(ownership: Ownership, peers: HttpPeers) -> None:
    """Learn from the other agents which store they know for this site."""

    async def ask(site: str) -> None:
        try:
            async with asyncio.timeout(PEER_DEADLINE_SECONDS):
                ownership.hear_peer(await peers.identity(site))
        except (PeerError, TimeoutError) as error:
            if str(error).startswith("HTTP 404"):  # an agent of the first release, which knows no stores
                ownership.note_contact()

    await asyncio.gather(*map(ask, peers.others))
    if peers.others:
        with contextlib.suppress(StoreError):
            await ownership.note_silence()


async def watch_peers(ownership: Ownership, peers: HttpPeers) -> None:
    while True:
        await asyncio.sleep(CUT_OFF_SECONDS if ownership.is_cut_off else PEER_SECONDS)
        if not ownership.confirmed:
            await ask_peers(ownership, peers)
