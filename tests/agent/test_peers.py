"""The real HTTP client and routes, over a fake store."""

import asyncio

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer as Server
from msgspec.structs import replace

from controller.agent.api.admin_routes import AdminRoutes
from controller.agent.api.peer_routes import PeerRoutes
from controller.agent.clock import SiteClock
from controller.agent.directory.messages import Pull, Question, Sender
from controller.agent.metrics import Metrics
from controller.agent.namespace import Details
from controller.agent.peers import open_peers
from controller.agent.ports import PeerError
from controller.agent.rate_cap import always
from controller.agent.stores.base import StoreError
from controller.config.model import Config
from controller.wire import Witness
from tests.agent.fakes import sha
from tests.agent.scene import NEW, OLD, Scene


@pytest.fixture
async def s():
    return await Scene.with_copies()


@pytest.fixture
async def peers(s):
    def config(url):
        sites = {name: {"storage": 1, "url": url} for name in ("a", "misdirected")}
        agent = {"token": "t", "peer_timeout_seconds": 30}
        return Config(origin="a", prices={"transfer": 1}, sites=sites, agent=agent)

    objects, agent, now = s.a.holdings, config(None).agent, s.network.clock
    ownership = s.a.ownership
    s.routes = PeerRoutes(objects, s.a.directory, ownership, agent, Metrics([]))
    clock = SiteClock(now, now)
    admin = AdminRoutes(objects, s.a.records, ownership, clock, s.a.writes, agent, lambda: None, lambda: 0)
    app = web.Application()
    app.add_routes(s.routes.routes() + admin.routes())
    async with Server(app) as server, open_peers(config(str(server.make_url("")))) as peers:
        yield peers


async def test_a_witness_is_the_site_that_was_meant(peers):
    assert (await peers.vouch("x", Witness("a", "v1", sha(OLD)))).store_id == "store-a"
    for site, version, cause in [("misdirected", "v1", "leads to site 'a'"), ("a", "v2", "does not hold")]:
        with pytest.raises(PeerError, match=cause):
            await peers.vouch("x", Witness(site, version, sha(OLD)))


async def test_a_slow_witness_shows_that_it_is_alive(s, peers):
    pulse, s.routes._answers._pulse_seconds = asyncio.Event(), 0.001
    s.at("a store read", pulse.wait)
    query = {"object": "x", "version": "v1", "checksum": sha(OLD)}
    async with peers.request("GET", "a", "/peer/v1/vouch", query) as response:
        assert await response.content.readexactly(2) == b"\n\n"
        pulse.set()
        assert b'"vouched":true' in await response.content.read()


async def test_bytes_that_change_under_a_reader_cut_the_answer_short(s, peers):
    seen, _ = await peers.look("a", "x")
    s.at("a store read", lambda: s.a.store.write("x", NEW), skip=1)
    for cause in ("Client|Disconnected", "412"):
        with pytest.raises(PeerError, match=cause):
            _ = [chunk async for chunk in peers.read("x", seen, 0, seen.size)]


async def test_a_listing_that_fails_is_not_taken_for_a_short_one(s, peers):
    def fail():
        raise StoreError("the disk failed")

    s.at("a records get", fail)
    with pytest.raises(PeerError, match="the disk failed"):
        _ = [listed async for listed in peers.listing("a")]


@pytest.mark.parametrize("size_bytes", [len(OLD), 2**30])
async def test_details_that_fit_no_header_travel_with_a_copy(s, peers, size_bytes):
    details = Details(etag="e-10000", headers={"x-amz-meta-é": "ü\r\n"}, part_sizes=[5 * 2**20] * 10_000)
    record = s.a.records.records["x"]
    s.a.records.records["x"] = replace(record, copy=replace(record.copy, details=details))
    async with peers.fetch("a", "x", "v1", sha(OLD), size_bytes, always) as download:
        assert (download.details, b"".join([chunk async for chunk in download.chunks])) == (details, OLD)


async def test_the_directory_answers_a_question_and_refuses_anything_else(peers):
    sender = Sender("b", "store-b")
    signed = await peers.ask_directory("a", Question(sender, Pull(after=-(2**70), max_bytes=2**70)))
    assert signed.sender.store == "store-a"
    for question in ({}, {"sender": sender, "request": {"type": "melt"}}):
        with pytest.raises(PeerError, match="HTTP 400 the body is no question"):
            await peers.ask_directory("a", question)
