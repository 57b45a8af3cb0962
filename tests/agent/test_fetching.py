"""Transfers and drops over real HTTP: many small objects to a request, and under a cap."""

import asyncio
import contextlib
import random
from collections import Counter

import msgspec
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer as Server
from msgspec.structs import replace

from controller.agent import protocol
from controller.agent.api.peer_routes import PeerRoutes
from controller.agent.commands import Executor
from controller.agent.metrics import Metrics
from controller.agent.peers import open_peers
from controller.agent.ports import PeerError
from controller.agent.rate_cap import RateCap
from controller.agent.stores.base import SMALL_BYTES
from controller.config.model import Config
from controller.wire import Witness
from tests.agent.fakes import sha
from tests.agent.scene import Scene

OBJECTS = {f"o{number}": b"x" * number for number in range(100)}


class Sites(Scene):
    """`c` fetches from `a`."""

    async def seed(self, objects):
        for name, content in objects.items():
            self.a.store.write(name, content)
            assert await self.do(self.a, replace(self.command("create", content), object=name)) == "held"

    @contextlib.asynccontextmanager
    async def linked(self, without=None, timeout_seconds=30, **keys):
        def config(url):
            sites = {"a": {"storage": 1, "url": url}, "c": {"storage": 1, **keys}}
            agent = {"token": "t", "peer_timeout_seconds": timeout_seconds}
            return Config(origin="a", prices={"transfer": 1}, sites=sites, agent=agent)

        @web.middleware
        async def counted(request, handler):
            self.requests[request.path] += 1
            return await handler(request)

        self.requests = Counter()
        a = self.a
        routes = PeerRoutes(a.holdings, a.directory, a.ownership, config(None).agent, Metrics([])).routes()
        app = web.Application(middlewares=[counted])
        app.add_routes([route for route in routes if route.path != without])
        async with Server(app) as server, open_peers(config(str(server.make_url(""))), None, "c") as peers:
            self.c.executor = Executor(self.c.holdings, peers, 30.0)
            yield peers

    async def transfer(self, objects, **fields):
        commands = [
            replace(self.command("transfer", content, **fields), object=name)
            for name, content in objects.items()
        ]
        return await asyncio.gather(*(self.do(self.c, command) for command in commands))

    async def drop(self, objects):
        commands = [
            replace(self.command("drop", content), object=name, witnesses=[Witness("a", "v1", sha(content))])
            for name, content in objects.items()
        ]
        return await asyncio.gather(*(self.do(self.c, command) for command in commands))

    def copies(self):
        return {name: self.c.store.content(name) for name in self.c.store.objects}


@pytest.fixture
async def s():
    sites = Sites()
    await sites.seed(OBJECTS)
    return sites


async def test_small_objects_share_requests_and_fail_alone(s):
    s.a.store.rot("o3", b"bad")
    del s.a.store.objects["o4"]
    s.a.store.write("o5", OBJECTS["o5"])  # the record is out of date, but the bytes are right
    async with s.linked():
        outcomes = await s.transfer(OBJECTS)
    assert outcomes == ["source_failed" if name in ("o3", "o4") else "held" for name in OBJECTS]
    assert s.copies() == {name: content for name, content in OBJECTS.items() if name not in ("o3", "o4")}
    assert s.requests == {protocol.COPIES: 2}


async def test_a_released_source_is_asked_for_one_object_at_a_time(s):
    first, *others = OBJECTS.items()
    async with s.linked(without=protocol.COPIES):
        await s.transfer(dict([first]))
        await s.transfer(dict(others))
    assert s.copies() == OBJECTS
    assert s.requests == {protocol.COPIES: 1, protocol.COPY: len(OBJECTS)}


async def test_an_object_that_is_larger_than_its_command_says_is_streamed(s):
    large = {"large": bytes(SMALL_BYTES + 1)}
    await s.seed(large)
    async with s.linked():
        assert await s.transfer(large, size=1) == ["held"]
    assert s.requests == {protocol.COPIES: 1, protocol.COPY: 1}


async def test_an_object_that_hangs_at_its_source_is_left_for_a_request_of_its_own(s):
    happened = s.at("a store read", asyncio.Event().wait)
    async with s.linked(timeout_seconds=4):
        await s.transfer(OBJECTS)
    assert (bool(happened), s.copies(), s.requests[protocol.COPY]) == (True, OBJECTS, 1)


async def test_drops_share_requests_and_each_needs_its_own_voucher(s):
    large = {"large": bytes(SMALL_BYTES + 1)}
    await s.seed(large)
    async with s.linked():
        await s.transfer(OBJECTS | large)
        s.requests.clear()
        s.a.store.rot("o3", b"bad")
        del s.a.store.objects["o4"]
        with s.a.holdings.dropping("o70"):
            outcomes = await s.drop(OBJECTS | large)
    kept = {name: OBJECTS[name] for name in ("o3", "o4", "o70")}
    assert outcomes == ["no_witness" if name in kept else "dropped" for name in OBJECTS | large]
    assert s.copies() == kept
    assert s.requests == {protocol.VOUCHES: 2, protocol.VOUCH: 1}


async def test_a_released_witness_is_asked_about_one_object_at_a_time(s):
    first, *others = OBJECTS.items()
    async with s.linked(without=protocol.VOUCHES):
        await s.transfer(OBJECTS)
        s.requests.clear()
        s.a.store.rot("o3", b"bad")
        await s.drop(dict([first]))
        await s.drop(dict(others))
    assert list(s.copies()) == ["o3"]
    assert s.requests == {protocol.VOUCHES: 1, protocol.VOUCH: len(OBJECTS)}


async def test_an_object_that_hangs_at_its_witness_is_left_for_a_request_of_its_own(s):
    async with s.linked(timeout_seconds=2):
        await s.transfer(OBJECTS)
        happened = s.at("a store read", asyncio.Event().wait)
        await s.drop(OBJECTS)
    assert (bool(happened), s.copies()) == (True, {})
    assert 1 <= s.requests[protocol.VOUCH] < len(OBJECTS)


@pytest.mark.parametrize("path", [protocol.COPIES, protocol.VOUCHES])
async def test_a_list_of_wanted_copies_has_a_form_and_a_bound(s, path):
    too_many = [protocol.Wanted("x", "v1", "")] * (protocol.MAX_WANTED + 1)
    async with s.linked() as peers:
        for body in (b"{", msgspec.msgpack.encode([]), msgspec.msgpack.encode(too_many)):
            with pytest.raises(PeerError, match="HTTP 400 the body is no list"):
                async with peers.request("POST", "a", path, {}, body=body):
                    pass


async def test_the_configs_cap_meters_every_byte_and_its_waits_are_not_the_sources_silence(s, monkeypatch):
    async def stall_once(cap, size_bytes, is_urgent):
        passed.append(size_bytes)
        if len(passed) == 1:
            await asyncio.sleep(2 * timeout_seconds)

    passed = []
    timeout_seconds = 1
    large = {"large": random.Random(0).randbytes(2**24)}
    await s.seed(large)
    monkeypatch.setattr(RateCap, "_pass", stall_once)
    async with s.linked(timeout_seconds=timeout_seconds, max_fetch_bytes_per_second=10**7) as peers:
        await s.transfer(large)
        await s.transfer(OBJECTS)
        seen, _ = await peers.look("a", "o9")
        assert [chunk async for chunk in peers.read("o9", seen, 0, 9)] == [OBJECTS["o9"]]
    assert s.copies() == large | OBJECTS
    assert sum(passed) == sum(map(len, s.copies().values())) + 9
