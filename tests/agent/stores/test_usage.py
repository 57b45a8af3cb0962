"""Holds the stores' request counts, and the replay's estimate of them, to what a real S3 server is asked."""

import asyncio
from collections import Counter

import msgspec
import pytest

from offline_audit import own_requests
from tests.agent.stand_in import CLIENT_TOKEN, Fleet, bucket_keys, until
from tests.agent.stores.counting import counting_proxy
from tests.agent.stores.test_contract import LARGE, aside_contents, get, listing, put
from tests.agent.test_endpoint import call, got
from tests.s3.clients import KEY, send_signed
from tests.servers.process import HOST, free_port


async def test_a_bucket_counts_every_request_that_its_server_sees(bucket_place):
    bucket_place.write("awkward", b"x", {"x-amz-meta-author": "Zoë".encode()})
    async with (
        counting_proxy(bucket_place.s3) as (endpoint, seen),
        bucket_place.opened(store_endpoint=endpoint) as (store, *_),
    ):
        for name, content in {"small": b"small", "large": LARGE}.items():
            await put(store, name, content)
            await get(store, name)
            await store.set_aside(name, await store.stat(name), name)
        await aside_contents(store)
        await store.restore("small", "small")
        await store.clear_aside("large")
        await listing(store)
        await store.remove("small", await store.stat("small"))
        await store.write_note("note", b"x")
        await store.old_versions()
        await store.check_identity()
    assert msgspec.structs.asdict(store.usage) == seen
    assert seen["bytes_read"] == 3 * len(LARGE) + 4 * len(b"small")


async def test_a_folder_counts_the_same_kinds_of_work(folder_place):
    async with folder_place.opened() as (store, *_):
        before = Counter(msgspec.structs.asdict(store.usage))
        await put(store, "x", b"12345")
        await get(store, "x")
        await store.remove("x", (await listing(store))["x"])
    made = Counter(msgspec.structs.asdict(store.usage)) - before
    assert made == {"puts": 1, "gets": 2, "lists": 1, "deletes": 1, "bytes_read": 5}


@pytest.fixture
async def counted_fleet(dynrep, tmp_path, mosquitto, s3):
    """Two real agents, and what each one's bucket is asked."""
    async with counting_proxy(s3) as (to_a, seen_a), counting_proxy(s3) as (to_b, seen_b):
        buckets = {site: s3.create_bucket() for site in "ab"}
        sites = {
            site: bucket_keys(s3, tmp_path / site, buckets[site]) | {"store_endpoint": endpoint}
            for site, endpoint in {"a": to_a, "b": to_b}.items()
        }
        s3.store(buckets["a"]).put("x", b"content")
        async with Fleet(dynrep, tmp_path, mosquitto.port, sites) as fleet:
            await fleet.start("a", "b")
            yield fleet, seen_a, seen_b


async def test_the_replay_estimates_the_requests_that_real_agents_make(counted_fleet):
    fleet, seen_a, seen_b = counted_fleet
    content = b"content"
    made = {}
    for names, step in [
        (("ADOPTION", None), lambda: fleet.adopt("a", "x", content)),
        (("SENDING", "RECEIVING"), lambda: fleet.transfer("b", "x", content, "a")),
        (("DROPPING", "VOUCHING"), lambda: fleet.drop("a", "x", content, witness="b")),
    ]:
        seen_a.clear()
        seen_b.clear()
        await step()
        made |= {name: seen.copy() for name, seen in zip(names, (seen_a, seen_b), strict=True) if name}
    assert {name: own_requests.Requests(seen["gets"], seen["puts"]) for name, seen in made.items()} == {
        name: getattr(own_requests, name) for name in made
    }
    full_reads = {name: seen["bytes_read"] / len(content) for name, seen in made.items()}
    assert full_reads == {"ADOPTION": 1, "SENDING": 1, "RECEIVING": 0, "DROPPING": 1, "VOUCHING": 1}
    assert made["DROPPING"]["deletes"] == 1


async def test_a_read_costs_the_one_request_that_its_client_would_have_made(dynrep, tmp_path, mosquitto, s3):
    async with counting_proxy(s3) as (to_a, seen_a), counting_proxy(s3) as (to_b, seen_b):
        buckets = {site: s3.create_bucket() for site in "ab"}
        urls = {site: f"http://{HOST}:{free_port()}" for site in "ab"}
        sites = {
            site: bucket_keys(s3, tmp_path / site, buckets[site])
            | {"store_endpoint": endpoint, "s3_url": urls[site]}
            for site, endpoint in {"a": to_a, "b": to_b}.items()
        }
        sections = {
            "s3": KEY | {"bucket": "media"},
            "agent": {"client_token": CLIENT_TOKEN},
            "kafka": {"bootstrap_servers": f"{HOST}:{free_port()}"},
        }

        async def by_s3(site):
            return (await asyncio.to_thread(send_signed, "GET", f"{urls[site]}/media/x")).body

        async def least_gets(read, expected):
            """The least of several tries, since an agent also asks its store when it is idle."""
            counts = []
            for _ in range(5):
                seen_a.clear()
                seen_b.clear()
                assert await read() == expected
                counts.append((seen_a["gets"], seen_b["gets"]))
            return min(counts, key=sum)

        async with Fleet(dynrep, tmp_path, mosquitto.port, sites, **sections) as fleet:
            await fleet.start("a", "b")
            assert (await call(fleet, "PUT", "a", "x", b"ours")).ok
            assert await least_gets(lambda: by_s3("a"), b"ours") == (1, 0)
            assert await least_gets(lambda: got(fleet, "a", "x"), b"ours") == (1, 0)

            async def is_remote_read_cheap():  # once the sites' directories have met
                return await least_gets(lambda: by_s3("b"), b"ours") == (1, 0)

            await until(is_remote_read_cheap)
            assert await least_gets(lambda: got(fleet, "b", "x"), b"ours") == (2, 2)

            # The records are not believed against the store.
            etag = (await call(fleet, "HEAD", "a", "x")).headers["ETag"]
            await asyncio.sleep(1)  # a bucket's times are in whole seconds
            s3.store(buckets["a"]).put("x", b"mine")
            assert await got(fleet, "a", "x", If_None_Match=etag) == b"mine"
            assert [await got(fleet, site, "x") for site in "ab"] == [b"mine"] * 2
            assert [await by_s3(site) for site in "ab"] == [b"mine"] * 2
