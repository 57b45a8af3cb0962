"""The load generator against an endpoint that can be told to misbehave."""

import asyncio
from collections import Counter

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from controller.config import load_config
from controller.demo import load, workload
from controller.errors import DynrepError, UsageError
from tests.servers.process import free_port

TOKEN = "client-secret"


class Endpoint:
    def __init__(self):
        self.objects, self.first, self.names, self.methods = {}, {}, set(), Counter()
        self.serve = self.objects.get
        self.fail_every, self.write_seconds = None, 0

    async def handle(self, request):
        if request.headers["Authorization"] != f"Bearer {TOKEN}":
            return web.Response(status=401)
        name, body = request.match_info["name"], None
        self.names.add(name)
        self.methods[request.method] += 1
        if request.method == "PUT":
            data = await request.read()
            await asyncio.sleep(self.write_seconds)
            self.objects[name] = data
            self.first.setdefault(name, data)
        elif request.method == "DELETE":
            self.objects.pop(name, None)
        elif (body := self.serve(name)) is None:
            return web.Response(status=404)
        failing = self.fail_every and self.methods.total() % self.fail_every == 0
        return web.Response(status=503 if failing else 200, body=body)


@pytest.fixture(autouse=True)
def hurry(monkeypatch):
    def steps(rank, sites):
        return (step._replace(pause_seconds=0) for step in workload.steps(rank, sites))

    monkeypatch.setattr(load, "steps", steps)
    monkeypatch.setattr(workload, "LIFE_SECONDS", 5)
    monkeypatch.setattr(load, "OBJECTS", 8)
    monkeypatch.setattr(load, "STOP_SECONDS", 4)
    monkeypatch.setattr(load, "RETRY_SECONDS", 0.01)


@pytest.fixture
async def endpoint():
    endpoint, app = Endpoint(), web.Application()
    app.router.add_route("*", "/objects/{name:.*}", endpoint.handle)
    async with TestServer(app) as server:
        endpoint.url = str(server.make_url(""))
        yield endpoint


@pytest.fixture
def config(tmp_path, endpoint):
    def make(url=endpoint.url, token=TOKEN):
        path = tmp_path / "dynrep.toml"
        site = f'url = "{url}"' if url else ""
        path.write_text(f'origin = "a"\nprices.transfer = 1\n[sites.a]\nstorage = 1\n{site}')
        return load_config(path, {"DYNREP_AGENT__CLIENT_TOKEN": token} if token else {})

    return make


async def play_until(config, condition):
    async with asyncio.timeout(60):
        task = asyncio.create_task(load.run_load(config, None))
        while not condition() and not task.done():
            await asyncio.sleep(0.01)
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task


async def test_it_keeps_to_its_own_prefix_and_deletes_what_it_wrote(config, endpoint):
    for _ in range(2):
        endpoint.methods.clear()
        await play_until(config(), lambda: len(endpoint.methods) == 3)
    prefixes = {name.rpartition("/")[0] for name in endpoint.names}
    assert len(prefixes) == 2
    assert all(prefix.startswith("dynrep-load/") for prefix in prefixes)
    assert endpoint.objects == {}


async def test_older_versions_and_failed_requests_are_counted_and_end_nothing(config, endpoint, capsys):
    endpoint.serve, endpoint.fail_every = endpoint.first.get, 7
    await play_until(config(), lambda: endpoint.methods["PUT"] > 40)
    summary = capsys.readouterr().out
    assert " stale" in summary
    assert "(0 stale" not in summary
    assert " 0 failed" not in summary


@pytest.mark.parametrize(
    ("serve", "message"),
    [
        (lambda objects, name: objects[name][:-1], "never written"),
        (lambda objects, name: objects[name][:-1] + bytes([objects[name][-1] ^ 1]), "never written"),
        (lambda objects, name: b"", "never written"),
        (lambda objects, name: next(iter(objects.values())), "never written"),
        (lambda objects, name: None, "says it does not exist"),
    ],
    ids=["cut short", "one bit", "empty", "another object", "lost"],
)
async def test_wrong_bytes_end_it_and_are_left_to_look_at(config, endpoint, serve, message):
    endpoint.serve = lambda name: serve(endpoint.objects, name)
    with pytest.raises(DynrepError, match=message):
        await load.run_load(config(), 60)
    assert endpoint.objects


async def test_a_write_under_way_at_the_end_is_deleted_too(config, endpoint):
    endpoint.write_seconds = 0.2
    await play_until(config(), lambda: endpoint.methods["PUT"] >= 8)
    assert len(endpoint.first) == 8
    assert endpoint.objects == {}


async def test_what_keeps_it_from_starting(config, endpoint):
    for broken, message in (
        (config(token=None), "agent.client_token: needed"),
        (config(token="wrong"), "the agent of a refuses it"),
        (config(url=None), "none has a url"),
        (config(url=f"{endpoint.url}/elsewhere"), "sites.a.url: no endpoint there"),
    ):
        with pytest.raises(UsageError, match=message):
            await load.run_load(broken, 60)
    with pytest.raises(DynrepError, match="no request succeeded"):
        await load.run_load(config(url=f"http://127.0.0.1:{free_port()}"), 0.3)
