"""The cap on what a site fetches, on virtual time."""

import asyncio

import pytest

from controller.agent.rate_cap import BULK_SHARE, RateCap, always
from tests.agent.fakes import stream
from tests.simulator.timeline import Timeline

RATE = 10_000


def never():
    return False


def on_virtual_time(test):
    def run():
        loop = Timeline(0).loop
        try:
            loop.run_until_complete(test(RateCap(RATE)))
        finally:
            loop.close()

    return run


async def fetch(cap, seconds, is_urgent, after_seconds=0):
    """Fetches what the cap allows in `seconds`, and returns the time at the end."""
    await asyncio.sleep(after_seconds)
    content = bytes(range(250)) * (RATE * seconds // 250)
    assert b"".join([chunk async for chunk in cap.paced(stream(content), is_urgent)]) == content
    return asyncio.get_running_loop().time()


async def reserve(cap, size_bytes, is_urgent, after_seconds=0):
    await asyncio.sleep(after_seconds)
    await cap.reserve(size_bytes, is_urgent)
    return asyncio.get_running_loop().time()


@on_virtual_time
async def test_fetches_share_the_rate_and_idle_time_is_not_saved_up(cap):
    ends = await asyncio.gather(*(fetch(cap, 10, never, after_seconds=1000) for _ in range(3)))
    assert ends == pytest.approx([1030] * 3, abs=0.2)


@on_virtual_time
async def test_a_miss_overtakes_bulk_work_of_any_size(cap):
    large = [fetch(cap, 10, never) for _ in range(8)]
    small = [reserve(cap, 1000, False) for _ in range(200)]
    misses = [fetch(cap, 2, always, after_seconds=5), reserve(cap, 1000, True, after_seconds=20)]
    *bulk, large_miss, small_miss = await asyncio.gather(*large, *small, *misses)
    assert large_miss == pytest.approx(5 + 2 / (1 - BULK_SHARE), abs=0.05)
    assert small_miss == pytest.approx(20.1, abs=0.05)
    assert max(bulk) == pytest.approx(80 + 20 + 2.1, abs=0.1)


@on_virtual_time
async def test_bulk_work_goes_first_once_a_reader_waits_for_it(cap):
    def has_reader():
        return asyncio.get_running_loop().time() > 4

    ends = await asyncio.gather(fetch(cap, 10, has_reader), *(fetch(cap, 10, never) for _ in range(3)))
    assert ends[0] == pytest.approx(4 + 9 / (1 - BULK_SHARE), abs=0.1)


@on_virtual_time
async def test_readers_cannot_stop_bulk_work_for_good(cap):
    bulk, _ = await asyncio.gather(fetch(cap, 1, never), fetch(cap, 60, always))
    assert bulk == pytest.approx(1 / BULK_SHARE, rel=0.1)


@on_virtual_time
async def test_a_fetch_that_is_given_up_takes_no_more_time(cap):
    given_up = asyncio.create_task(fetch(cap, 100, always))
    await asyncio.sleep(1)
    given_up.cancel()
    assert await fetch(cap, 2, never) == pytest.approx(3, abs=0.05)
