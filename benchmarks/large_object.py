"""Moves one large object between two agents, and sets their peak memory against its size. Needs Linux.

python -m benchmarks.large_object [--mib 2048] [--store folder|s3]
"""

import argparse
import asyncio
import contextlib
import hashlib
import json
import os
import re
import sys
import tempfile
from pathlib import Path

import aiohttp

from controller.agent.database import AgentDatabase
from controller.wire import Witness
from tests.agent import stand_in
from tests.agent.stand_in import CLIENT_TOKEN, Fleet, bucket_keys
from tests.servers.dynrep import Dynrep
from tests.servers.mosquitto import Mosquitto
from tests.servers.process import HOST, free_port
from tests.servers.s3 import S3

LIMIT_MIB = 300
NAME = "large"


def peak_mib(fleet):
    statuses = {site: Path(f"/proc/{agent.pid}/status").read_text() for site, agent in fleet.agents.items()}
    return {site: int(re.search(r"VmHWM:\s*(\d+)", text)[1]) // 1024 for site, text in statuses.items()}


def expect(found, wanted):
    if found != wanted:
        sys.exit(f"expected {wanted}, but got {found}")


async def move(fleet, mib):
    """PUT at one site, create, transfer, a drop that the other vouches for, and a GET there."""
    sent, received, size = hashlib.sha256(), hashlib.sha256(), mib * 2**20
    timeout = aiohttp.ClientTimeout(total=stand_in.PATIENCE_SECONDS)
    request = {"headers": {"Authorization": f"Bearer {CLIENT_TOKEN}"}, "timeout": timeout}

    async def body():
        for _ in range(mib):
            sent.update(chunk := os.urandom(2**20))
            yield chunk

    async with fleet.http.put(f"{fleet.urls['source']}/objects/{NAME}", data=body(), **request) as response:
        expect(response.status, 200)
    tag = await written_tag(fleet)
    ack = await fleet.adopt("source", NAME, b"", written=True, tag=tag, size=size)
    expect((ack.outcome, ack.checksum), ("held", sent.hexdigest()))
    known = {"checksum": ack.checksum, "size": size}
    expect((await fleet.transfer("target", NAME, b"", "source", **known)).outcome, "held")
    drop = fleet.command("drop", NAME, b"", witnesses=[Witness("target", "v1", ack.checksum)], **known)
    expect((await fleet.ask("source", drop)).outcome, "dropped")
    async with fleet.http.get(f"{fleet.urls['target']}/objects/{NAME}", **request) as response:
        async for chunk in response.content.iter_any():
            received.update(chunk)
    expect(received.hexdigest(), sent.hexdigest())


async def written_tag(fleet):
    """No Kafka runs, so the write's event is still in the outbox."""
    with contextlib.closing(
        AgentDatabase(fleet.folders["source"].parent / "source-state/state/agent.db")
    ) as db:
        return (await db.outbox(1))[0].version


async def measure(kind, mib):
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker, dynrep = stack.enter_context(Mosquitto()), stack.enter_context(Dynrep())
        s3 = stack.enter_context(S3()) if kind == "s3" else None
        sites = {
            site: bucket_keys(s3, folder / f"{site}-state", s3.create_bucket())
            if s3
            else {"state": folder / f"{site}-state/state"}
            for site in ("source", "target")
        }
        sections = {
            "agent": {"client_token": CLIENT_TOKEN, "peer_timeout_seconds": 120},
            "kafka": {"bootstrap_servers": f"{HOST}:{free_port()}"},
        }
        async with Fleet(dynrep, folder, broker.port, sites, **sections) as fleet:
            await fleet.start(*sites)
            idle = max(peak_mib(fleet).values())
            await move(fleet, mib)
            peaks = peak_mib(fleet)
    share = round(max(peaks.values()) / mib, 3)
    return {"store": kind, "object_mib": mib, "idle_mib": idle, "peak_mib": peaks, "peak_per_object": share}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mib", type=int, default=2048)
    parser.add_argument("--store", choices=["folder", "s3"], action="append")
    options = parser.parse_args()
    stand_in.PATIENCE_SECONDS = 1800
    within = True
    for kind in options.store or ["folder", "s3"]:
        result = asyncio.run(measure(kind, options.mib))
        print(json.dumps(result), flush=True)
        within &= max(result["peak_mib"].values()) < LIMIT_MIB
    sys.exit(0 if within else f"an agent took {LIMIT_MIB} MiB or more")


if __name__ == "__main__":
    main()
