"""Misses stream, and each byte crosses once."""

import asyncio
import errno
import os
import random

import pytest

from controller.agent.ports import PeerError
from controller.agent.reading import draft, intake, misses
from controller.agent.reading.misses import Copying
from tests.agent.reading_site import DETAILS, ReadingSite, drained
from tests.agent.stand_in import until
from tests.agent.stores.conftest import BucketPlace, FolderPlace

BLOCK_BYTES = 10_000
SIZE = 50_000
CONTENT = random.Random(1).randbytes(SIZE)
DAMAGED = b"!" + CONTENT[1:]
ON_BOTH_STORES = pytest.mark.parametrize("place", ["folder", "bucket"], indirect=True)


@pytest.fixture
def place(request, tmp_path):
    if getattr(request, "param", "folder") == "folder":
        return FolderPlace(tmp_path)
    return BucketPlace(tmp_path, request.getfixturevalue("s3"))


@pytest.fixture
async def start(place, monkeypatch):
    monkeypatch.setattr(intake, "BLOCK_BYTES", BLOCK_BYTES)
    workers = []

    def start(copying=Copying.ALWAYS, keep_seconds=600, content=CONTENT):
        site = ReadingSite(state, content, copying, keep_seconds)
        workers.append(asyncio.create_task(site.queue.run()))
        return site

    async with place.opened() as state:
        yield start
        for worker in workers:
            worker.cancel()
        await asyncio.gather(*workers, return_exceptions=True)


async def assert_one_copy_crossed(site):
    assert await site.outcome() == "held"
    assert await site.stored() == CONTENT
    assert (site.peers.sent, site.peers.remote_read_bytes) == ({"cheap": SIZE}, {})
    await until(site.has_no_drafts)


@ON_BOTH_STORES
async def test_readers_get_bytes_as_they_come_from_the_one_transfer(start):
    site = start()
    site.peers.stalls_at = 3000
    readers = [await site.open() for _ in range(3)]
    site.order()
    readers.append(await site.open())
    assert (await site.stored(), site.peers.sent.total() <= 3000) == (None, True)
    site.peers.go_on.set()
    assert await asyncio.gather(*map(drained, readers)) == [CONTENT] * 4
    await assert_one_copy_crossed(site)
    assert [event.sent for event in site.events] == [None] * 4


@pytest.mark.parametrize("place", ["bucket"], indirect=True)
async def test_a_copy_made_of_a_readers_bytes_has_its_headers(start):
    site = start()
    await site.read()
    site.order()
    await assert_one_copy_crossed(site)
    assert (await site.store.stat("x")).headers == DETAILS.headers


@ON_BOTH_STORES
async def test_neither_a_slow_nor_a_departed_reader_holds_up_the_copy(start):
    site = start()
    slow = await site.open()
    await (await site.open()).aclose()
    site.order()
    await assert_one_copy_crossed(site)
    await site.store.remove("x", await site.store.stat("x"))
    assert await drained(slow) == CONTENT
    assert site.peers.sent.total() == SIZE


@ON_BOTH_STORES
async def test_a_reader_follows_a_transfer_that_no_reader_began(start):
    site = start()
    site.peers.stalls_at = 3000
    site.order()
    await until(lambda: asyncio.sleep(0, site.peers.sent))
    reader = await site.open()
    site.peers.go_on.set()
    assert await drained(reader) == CONTENT
    await assert_one_copy_crossed(site)


@ON_BOTH_STORES
@pytest.mark.parametrize("is_read_first", [False, True])
async def test_an_empty_object_is_read_and_copied(start, is_read_first):
    site = start(content=b"")
    if is_read_first:
        assert await site.read() == b""
    site.order()
    assert (await site.outcome(), await site.stored(), await site.read()) == ("held", b"", b"")


async def test_a_range_does_not_wait_for_the_transfer_and_becomes_part_of_it(start):
    site = start()
    site.peers.stalls_at = 1000
    assert await site.read(range(20_500, 20_600)) == CONTENT[20_500:20_600]
    site.order()
    assert await site.read(range(SIZE - 10, SIZE)) == CONTENT[-10:]
    site.peers.go_on.set()
    await assert_one_copy_crossed(site)
    assert [event.sent for event in site.events] == [100, 10]


@pytest.mark.parametrize("seed", range(10))
async def test_any_mix_of_ranges_moves_each_byte_once(start, seed):
    draw = random.Random(seed)
    site = start()

    async def read(span, leaves_early):
        await asyncio.sleep(draw.random() / 100)
        chunks = await site.open(span)
        if leaves_early:
            await chunks.aclose()
        else:
            assert await drained(chunks) == CONTENT[span.start : span.stop]

    spans = [range(*sorted(draw.sample(range(SIZE + 1), 2))) for _ in range(20)]
    await site.read(range(1))
    asyncio.get_running_loop().call_later(draw.random() / 50, site.order)
    await asyncio.gather(*(read(span, draw.random() < 0.3) for span in spans))
    await assert_one_copy_crossed(site)


@pytest.mark.parametrize("copying", [Copying.SOMETIMES, Copying.NEVER])
async def test_reads_that_make_no_copy_each_move_their_own_bytes_and_keep_nothing(start, copying):
    site = start(copying, keep_seconds=0.5)
    assert await asyncio.gather(site.read(), site.read()) == [CONTENT] * 2
    assert await site.read(range(5, 15)) == CONTENT[5:15]
    await until(lambda: asyncio.sleep(0, site.peers.remote_read_bytes == {"cheap": 2 * SIZE + 10}))
    await until(site.has_no_drafts)
    assert (site.peers.sent, await site.stored()) == ({"cheap": 2 * SIZE + 10}, None)


async def test_a_second_reader_gives_the_controller_a_moment_to_order_the_copy(start, monkeypatch):
    monkeypatch.setattr(misses, "DECISION_SECONDS", 600)
    site = start(Copying.SOMETIMES)
    await site.read()
    second = asyncio.create_task(site.read())
    await until(lambda: asyncio.sleep(0, len(site.events) == 2))
    site.order()
    assert await second == CONTENT
    await assert_one_copy_crossed(site)


async def test_a_read_that_outlasts_its_offer_goes_on_without_the_disk(start):
    site = start(Copying.SOMETIMES, keep_seconds=0.05)
    reader = await site.open()
    await until(lambda: asyncio.sleep(0, site.arrivals.offer_of("x") is None))
    assert await drained(reader) == CONTENT
    assert site.peers.sent == site.peers.remote_read_bytes == {"cheap": SIZE}
    await until(site.has_no_drafts)


@pytest.mark.parametrize("copying", Copying)
async def test_damaged_bytes_never_reach_their_end_and_the_next_read_avoids_them(start, copying):
    site = start(copying)
    site.peers.held["cheap"] = DAMAGED
    site.peers.stalls_at = 3000
    reader = await site.open()
    site.peers.go_on.set()
    received = bytearray()

    async def receive():
        async for chunk in reader:
            received.extend(chunk)

    with pytest.raises(PeerError, match="checksum"):
        await receive()
    assert 0 < len(received) < SIZE
    assert await site.read() == CONTENT


@pytest.mark.parametrize(("source", "outcome"), [("cheap", "source_failed"), ("costly", "held")])
async def test_damaged_bytes_that_a_range_brought_never_become_the_copy(start, source, outcome):
    site = start()
    site.peers.held["cheap"] = DAMAGED
    await site.read(range(10))
    site.order(source)
    assert await site.outcome() == outcome
    assert await site.stored() == (CONTENT if outcome == "held" else None)
    await until(site.has_no_drafts)


@pytest.mark.parametrize("copying", Copying)
async def test_a_read_goes_on_at_a_site_to_which_the_copy_has_moved(start, copying):
    site = start(copying)
    del site.peers.held["costly"]
    site.peers.stalls_at = site.peers.breaks_at["cheap"] = 3000
    reader = await site.open()
    site.peers.held["costly"] = CONTENT
    site.peers.go_on.set()
    assert await drained(reader) == CONTENT
    assert site.peers.sent == {"cheap": 3000, "costly": SIZE - 3000}


async def test_a_disk_that_fails_spoils_no_read_and_makes_no_copy(start, monkeypatch):
    def pwrite(descriptor, chunk, offset):
        if offset >= 3000:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real(descriptor, chunk, offset)

    real = os.pwrite
    monkeypatch.setattr(os, "pwrite", pwrite)
    site = start()
    assert await site.read() == CONTENT
    site.order()
    assert (await site.outcome(), await site.stored()) == ("failed", None)
    await until(site.has_no_drafts)


async def test_a_read_alone_does_not_fill_the_disk(start, monkeypatch):
    monkeypatch.setattr(draft, "SPARE_BYTES", 2**62)
    site = start()
    assert await site.read() == CONTENT
    assert await site.has_no_drafts()
    site.order()
    assert (await site.outcome(), await site.stored()) == ("held", CONTENT)


async def test_a_draft_that_was_tampered_with_is_not_trusted(start):
    site = start()
    await site.read()
    site.arrivals.offer_of("x").intake.draft.path.write_bytes(DAMAGED)
    site.order()
    assert (await site.outcome(), await site.stored()) == ("held", CONTENT)


async def test_bytes_that_nobody_had_hashed_are_adopted_too(start):
    site = start()
    site.peers.etag = f'"{"0" * 32}"'
    assert await site.read() == CONTENT
    site.order()
    await assert_one_copy_crossed(site)


async def test_a_bulk_transfer_is_urgent_while_a_reader_follows_it(start):
    site = start()
    site.peers.stalls_at = BLOCK_BYTES

    async def has_stalled():
        return site.peers.sent["cheap"] == BLOCK_BYTES

    site.order(reason="drain")
    await until(has_stalled)
    assert not site.peers.is_urgent()
    chunks = await site.open()
    assert site.peers.is_urgent()
    await chunks.aclose()
    assert not site.peers.is_urgent()
    site.peers.go_on.set()
    await assert_one_copy_crossed(site)
