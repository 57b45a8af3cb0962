"""Saves a stopped installation as text, and sets it up again elsewhere.

An agent knows a file by its inode and its times, which no copy can keep. So those are saved as placeholders,
and filled in with the new files' values. The result is what an upgrade in place would find.
"""

import json
import re
import sqlite3
from contextlib import closing
from pathlib import Path

from aiokafka import AIOKafkaConsumer, TopicPartition

from tests.servers.process import run_blocking

STORED = Path(__file__).with_name("stored")
TOPIC = "stored-by-the-first-release"
PARTITIONS = 2
DAY_SECONDS = 86_400
# A copy breaks even after 4.6 days at a, 2.3 at b and 1.2 at c.
SECTIONS = {"prices": {"transfer": 400_000}, "audit": {"window_seconds": DAY_SECONDS}}
DATABASES = {
    "catalog.sql": "dynrep.db",
    "audit.sql": "dynrep-audit.db",
    **{f"agent-{site}.sql": f"{site}/.dynrep/agent.db" for site in "abc"},
}


def use_stored_topic(live):
    live.topic = live.kafka.create_topic(PARTITIONS, TOPIC)
    live.configure(kafka={"topic": TOPIC, "group": TOPIC})


def save(live):
    paths = [f"{site}/{name}" for site, name in live.files()]
    paths += [f"{site}/.dynrep/store.json" for site in live.sites]
    write_json("files.json", {path: (live.folder / path).read_text() for path in sorted(paths)})
    write_json("topic.json", run_blocking(_messages(live.kafka)))
    for name, database in DATABASES.items():
        text = _dump(live.folder / database)
        for placeholder, value in _identities(live.folder, paths).items():
            text = text.replace(value, placeholder)
        (STORED / name).write_text(text)


def restore(live):
    files = read_json("files.json")
    for path, text in files.items():
        live.put(*path.split("/", 1), text.encode())
    for name, database in DATABASES.items():
        text = (STORED / name).read_text()
        for placeholder, value in _identities(live.folder, files).items():
            text = text.replace(placeholder, value)
        with closing(sqlite3.connect(live.folder / database)) as connection:
            connection.executescript(text)
    use_stored_topic(live)
    for partition, messages in enumerate(read_json("topic.json")):
        live.send(*(message.encode() for message in messages), partition=partition)


def read_json(name):
    return json.loads((STORED / name).read_text())


def write_json(name, value):
    (STORED / name).write_text(json.dumps(value, indent=1) + "\n")


def _identities(folder, paths):
    """The first release's fingerprint and stamp of each file, by their placeholders."""
    identities = {}
    for path in paths:
        status = (folder / path).stat()
        stamp = f"{status.st_ino}-{status.st_size}-{status.st_mtime_ns}"
        identities[f"<fingerprint of {path}>"] = f"{stamp}-{status.st_ctime_ns}"
        identities[f"<stamp of {path}>"] = stamp
    return identities


def _dump(path):
    with closing(sqlite3.connect(f"file:{path}?mode=rw", uri=True)) as connection:
        version = connection.execute("PRAGMA user_version").fetchone()[0]
        lines = ["PRAGMA journal_mode = WAL;", f"PRAGMA user_version = {version};", *connection.iterdump()]
    text = re.sub(r"\bInf\b", "9e999", "\n".join(lines) + "\n")  # SQLite cannot read the word that it writes
    return re.sub(r"X'([0-9A-F]+)'", _readable_blob, text)


def _readable_blob(found):
    text = bytes.fromhex(found[1]).decode(errors="replace")
    if not text.isprintable() or "\N{REPLACEMENT CHARACTER}" in text:
        return found[0]
    quoted = text.replace("'", "''")
    return f"CAST('{quoted}' AS BLOB)"


async def _messages(kafka):
    """The topic's messages, in a list for each partition."""
    partitions = []
    async with AIOKafkaConsumer(bootstrap_servers=kafka.bootstrap) as consumer:
        for number in range(PARTITIONS):
            partition = TopicPartition(TOPIC, number)
            consumer.assign([partition])
            await consumer.seek_to_beginning()
            end = (await consumer.end_offsets([partition]))[partition]
            partitions.append([(await consumer.getone()).value.decode() for _ in range(end)])
    return partitions
