"""Makes states.zip. Run it in a checkout of 77e8ea3, with that on PYTHONPATH:  make_states.py states.zip

Each folder has a catalog, and an audit that has seen only the first half of its journal. `world.json` has the
config, the topic, and the reports of that release's audit after the first half and after both.
"""

import asyncio
import json
import sys
import tempfile
import time
import zipfile
from pathlib import Path

from tests.audit.world import START, World, event, workload

UNEVEN = {"a": {"storage": 1, "transfer_out": 50}, "b": {"storage": 2, "transfer_out": 3}, "c": 5}
LOGS = {
    "format": "s3",
    "default_site": "a",
    "agent_users": ["arn:aws:iam::1:role/agent"],
    "networks": {"b": ["10.0.0.2/32"], "c": ["10.0.0.3/32"]},
}
WORLDS = {
    "plain": {},
    "adaptive": {"policy": "adaptive", "audit": {"shadow": ["fixed"]}},
    "fees": {"prices": {"put_fee": 30_000, "get_fee": 100}},
    "uneven": {"sites": UNEVEN},
    "many_sites": {"sites": UNEVEN | {"d": 1, "e": 2, "f": 3, "g": 4}},
    "logs": {"source": LOGS},
    "logs_with_other_events": {"source": LOGS},
    "logs_with_other_names": {"source": LOGS},
}


def log_line(sent, operation="REST.GET.OBJECT", user="arn:aws:iam::1:user/app"):
    stamp = time.strftime("%d/%b/%Y:%H:%M:%S", time.gmtime(sent["time"]))
    key = sent["object"].replace(" ", "-")
    address = f"10.0.0.{1 + 'abc'.index(sent['site'])}"
    request = f'"GET /{key} HTTP/1.1" 206 - 1' if operation == "REST.GET.OBJECT" else '"-" 204 - -'
    line = f"owner media [{stamp} +0000] {address} {user} ID {operation} {key} {request} 1000 20 10"
    return f'{line} "-" "aws-cli/2.15" -'.encode()


def messages(name, seed, start):
    events = workload(seed, 80, start, objects=12)
    if not name.startswith("logs"):
        # Keys that meant nothing to this release.
        extras = [{}, {"sent": 0}, {"served_by": "c"}, {"sent": "yesterday"}]
        return [sent | extras[number % 4] for number, sent in enumerate(events)]
    lines = [log_line(sent) for sent in events]
    last = event(events[-1]["time"] - START, "o+1", "b")
    if start and name == "logs_with_other_events":
        lines.append(log_line(last, user="arn:aws:sts::1:assumed-role/agent/session"))
    if start and name == "logs_with_other_names":
        lines.append(log_line(last, "BATCH.DELETE.OBJECT"))
    return lines


async def make(name, archive):
    with tempfile.TemporaryDirectory() as folder:
        world = World(Path(folder), partitions=1, **WORLDS[name])
        world.send(messages(name, 1, 0), 0)
        world.run(idle_to=500)
        first = await world.audit()
        world.send(messages(name, 2, 500), 0)
        world.run(idle_to=1000)
        for path in world.folder.iterdir():
            archive.write(path, f"{name}/{path.name}")
        topic = [message.decode() for message in world.topic[0]]
        facts = {"values": world.values, "topic": topic, "first": first, "both": await world.audit()}
        archive.writestr(f"{name}/world.json", json.dumps(facts))


if __name__ == "__main__":
    with zipfile.ZipFile(sys.argv[1], "w", zipfile.ZIP_LZMA) as archive:
        for name in WORLDS:
            asyncio.run(make(name, archive))
