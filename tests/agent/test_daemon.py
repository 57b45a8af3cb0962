"""Agents as processes, with folders, over real Mosquitto."""

import asyncio
import os
import signal
from pathlib import Path

import msgspec
import pytest
import trustme
from aiohttp import web

from controller.agent import protocol
from controller.agent.peers import open_peers
from controller.agent.ports import PeerError
from controller.config.load import load_config
from tests.agent.fakes import sha
from tests.agent.stand_in import PARTITION, TOKEN, Fleet, until
from tests.servers.mosquitto import Mosquitto
from tests.servers.process import HOST, free_port

BYTES = os.urandom(3_000_000)


def files(folder):
    # os.walk passes over a folder that the agent removes meanwhile.
    paths = [
        Path(at, name).relative_to(folder) for at, dirs, names in os.walk(folder) for name in dirs + names
    ]
    return sorted(str(path) for path in paths if path.parts[0] != ".dynrep")


async def test_a_copy_moves_and_is_remembered_across_a_kill(dynrep, mosquitto, tmp_path):
    name = "p/a b+c%2F?#&é"
    async with Fleet(dynrep, tmp_path, mosquitto.port, {"a": {}, "b": {}}) as fleet:
        (tmp_path / "a/p").mkdir()
        (tmp_path / "a" / name).write_bytes(BYTES)
        await fleet.start("a", "b")
        ack = await fleet.adopt("a", name, b"")
        assert (ack.outcome, ack.checksum, ack.size) == ("held", sha(BYTES), len(BYTES))
        assert (await fleet.drop("a", name, BYTES, "b")).outcome == "no_witness"

        transfer = fleet.command("transfer", name, BYTES, source="a", create=True)
        await fleet.send("b", transfer, transfer, transfer)
        ack = await fleet.ask("b", transfer)
        assert (ack.outcome, ack.moved) == ("held", True)
        assert (tmp_path / "b" / name).read_bytes() == BYTES
        assert await fleet.metric("b", "received_bytes_total", source="a", purpose="copy") == len(BYTES)
        assert await fleet.metric("a", "sent_bytes_total") == len(BYTES)

        fleet.agents["b"].kill()
        await fleet.until_status("b", online=False)
        assert (await fleet.drop("a", name, BYTES, "b")).outcome == "no_witness"
        await fleet.start("b")
        assert await fleet.ask("b", transfer) == ack
        late = await fleet.drop("b", name, BYTES, "a", seq=transfer.seq - 1)
        assert (late.outcome, late.latest_seq) == ("stale", transfer.seq)

        assert (await fleet.drop("a", name, BYTES, "b")).outcome == "dropped"
        assert files(tmp_path / "a") == []
        assert (await fleet.drop("b", name, BYTES, "a")).outcome == "no_witness"

        second = dynrep.run("agent", "--config", fleet.config, "--site", "b")
        assert (second.returncode, "another agent" in second.stderr) == (2, True)
        assert fleet.agents["b"].stop() == 0
        await fleet.until_status("b", online=False)
        assert "Traceback" not in fleet.agents["b"].output()
        assert TOKEN not in fleet.agents["a"].output()


async def test_bad_messages_names_and_requests_change_nothing(dynrep, mosquitto, tmp_path):
    async with Fleet(dynrep, tmp_path, mosquitto.port, {"a": {}}) as fleet:
        (tmp_path / "outside").write_bytes(b"private")
        (tmp_path / "a/link").symlink_to(tmp_path / "outside")
        (tmp_path / "a/x").write_bytes(b"x")
        await fleet.start("a")
        good = msgspec.to_builtins(fleet.command("create", "x", b"x"))
        for payload in [b"", b"\xff", b"[" * 100_000, b'{"format": 1}', b'{"format": 2, "commands": 7}']:
            await fleet.publish("a", payload)
        batch = {"format": 1, "partition": PARTITION, "commands": [{"command": "melt"}, good]}
        await fleet.publish("a", msgspec.json.encode(batch))
        await until(lambda: fleet.metric("a", "commands_total", outcome="held"))
        assert await fleet.metric("a", "skipped_total", reason="malformed") == 5
        assert await fleet.metric("a", "skipped_total", reason="newer_format") == 1

        for name in ["../outside", str(tmp_path / "outside"), ".dynrep/agent.db"]:
            assert (await fleet.adopt("a", name, b"private")).outcome == "missing"  # these are escaped
        for name in ["link", "a\0b", "n" * 5000]:
            ack = await fleet.adopt("a", name, b"private")
            assert (ack.outcome, repr(name[:200]) in ack.detail) == ("failed", True)

        for path in (protocol.COPY, protocol.VOUCH, protocol.OBJECT, protocol.LISTING):
            for headers in ({}, {"Authorization": "Bearer wröng"}, {"Authorization": f"Basic {TOKEN}"}):
                async with fleet.http.get(fleet.urls["a"] + path, headers=headers) as response:
                    assert response.status == 401
        async with fleet.http.get(f"{fleet.urls['a']}/objects/x") as response:
            assert response.status == 404  # the endpoint is off

        (tmp_path / "a/unknown").write_bytes(b"??")
        async with open_peers(load_config(fleet.config, {})) as peers:
            listed = {item.name: item async for item in peers.listing("a", rehash=True)}
            assert listed.pop("link").problem
            assert listed == {
                "x": protocol.Listed("x", 1, "v1", sha(b"x"), sha(b"x"), written_at=0.0),
                "unknown": protocol.Listed("unknown", 2, rehashed=sha(b"??")),
            }
            (tmp_path / "a/x").write_bytes(b"y")
            assert [item async for item in peers.listing("a", "x")] == [protocol.Listed("x", 1)]

            async with fleet.http.get(f"{fleet.urls['a']}/healthz") as response:
                assert response.status == 200
            (tmp_path / "a").rename(tmp_path / "unmounted")
            (tmp_path / "a").mkdir()
            async with fleet.http.get(f"{fleet.urls['a']}/healthz") as response:
                assert response.status == 503
            assert (await fleet.drop("a", "x", b"x", deleted=True)).outcome == "failed"
            with pytest.raises(PeerError, match="unmounted"):
                await anext(peers.listing("a"))


async def test_a_source_that_hangs_redirects_or_stops_short(dynrep, mosquitto, tmp_path):
    followed = []

    async def copy(request):
        if request.query["object"] == "redirect":
            raise web.HTTPFound("/elsewhere")
        response = web.StreamResponse(headers={protocol.SITE_HEADER: "odd", "Content-Length": "100"})
        await response.prepare(request)
        await response.write(b"half")
        request.transport.close()
        return response

    async def elsewhere(request):
        followed.append(request)
        return web.Response()

    app, port = web.Application(), free_port()
    app.add_routes([web.get(protocol.COPY, copy), web.get("/elsewhere", elsewhere)])
    runner = web.AppRunner(app)
    await runner.setup()
    await web.TCPSite(runner, HOST, port).start()
    sites = {"a": {}, "frozen": {}, "odd": {"url": f"http://{HOST}:{port}"}}
    agent = {"workers": 2, "peer_timeout_seconds": 600}
    async with Fleet(dynrep, tmp_path, mosquitto.port, sites, agent=agent) as fleet:
        await fleet.start("a", "frozen")
        fleet.agents["frozen"].send_signal(signal.SIGSTOP)
        stuck = [fleet.command("transfer", f"s{n}", b"x", source="frozen", create=True) for n in range(20)]
        await fleet.send("a", *stuck, *stuck)
        for name, source in [("redirect", "odd"), ("short", "odd"), ("x", "http://a.invalid")]:
            assert (await fleet.transfer("a", name, b"half", source)).outcome == "source_failed"
        assert await fleet.metric("a", "pending_commands") == len(stuck)
        assert not followed
        assert fleet.agents["a"].stop() == 0
        assert files(tmp_path / "a") == files(tmp_path / "a/.dynrep/tmp") == []
    await runner.cleanup()


async def test_tls_and_a_broker_that_comes_and_goes(dynrep, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert(HOST).private_key_and_cert_chain_pem.write_to_path(tmp_path / "agent.pem")
    agent = {"ca_file": "ca.pem", "cert_file": "agent.pem"}
    with Mosquitto() as broker:
        async with Fleet(dynrep, tmp_path, broker.port, {"a": {}, "b": {}}, "https", agent=agent) as fleet:
            (tmp_path / "a/x").write_bytes(BYTES)
            await fleet.start("a", "b")
            first = fleet.statuses["a"][-1].started
            await asyncio.to_thread(broker.stop)
            await asyncio.to_thread(broker.start)
            assert (await fleet.adopt("a", "x", BYTES)).outcome == "held"
            assert (await fleet.transfer("b", "x", BYTES, "a")).outcome == "held"

            async def announced_anew():
                return fleet.statuses["a"][-1].started not in ("", first)

            await until(announced_anew)
            trustme.CA().cert_pem.write_to_path(tmp_path / "ca.pem")
            async with open_peers(load_config(fleet.config, {})) as peers:
                with pytest.raises(PeerError, match="CERTIFICATE_VERIFY_FAILED"):
                    await peers.look("a", "x")
            await asyncio.to_thread(broker.stop)
            assert fleet.agents["a"].stop() == 0
