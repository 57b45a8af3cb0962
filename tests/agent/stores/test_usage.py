"""Holds the stores' request counts, and the replay's estimate of them, to what a real S3 server is asked."""

import contextlib
from collections import Counter

import aiohttp
import msgspec
import pytest
from aiohttp import web
from yarl import URL

from offline_audit import own_requests
from tests.agent.stand_in import Fleet, bucket_keys
from tests.agent.stores.test_contract import LARGE, aside_contents, get, listing, put
from tests.servers.process import HOST, free_port


@contextlib.asynccontextmanager
async def counting_proxy(s3):
    """Yields its address, and a count of what has passed through it under the names of `Usage`."""
    seen = Counter()

    async def forward(request):
        url = URL(s3.endpoint + request.raw_path, encoded=True)
        sent = {"headers": request.headers, "data": await request.read() or None}
        async with session.request(request.method, url, **sent) as answer:
            body = await answer.read()
        kind = {"GET": "gets", "HEAD": "gets", "DELETE": "deletes"}.get(request.method, "puts")
        seen["lists" if "list-type" in request.query else kind] += 1
        if answer.status == 206:
            seen["bytes_read"] += len(body)
        headers = {name: value for name, value in answer.headers.items() if name != "Transfer-Encoding"}
        return web.Response(status=answer.status, headers=headers, body=body or None)

    app = web.Application(client_max_size=2**25)
    app.router.add_route("*", "/{path:.*}", forward)
    runner = web.AppRunner(app)
    await runner.setup()
    port = free_port()
    await web.TCPSite(runner, HOST, port).start()
    try:
        async with aiohttp.ClientSession(
            auto_decompress=False, skip_auto_headers=["Content-Type"]
        ) as session:
            yield f"http://{HOST}:{port}", seen
    finally:
        await runner.cleanup()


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
