import contextlib
import sqlite3
import time

import pytest

from controller.agent import database
from controller.agent.database import AgentDatabase
from controller.agent.records import Copy, Record
from controller.errors import UsageError
from policies.events import Event

COPY = Copy(version=None, checksum="c", size=1, written_at=1.5, came_by="write", stamp="s")


async def test_records_and_events_outlive_the_process(tmp_path):
    events = [Event(float(n), "x", "a", 1, "write", str(n)) for n in range(5)]
    with contextlib.closing(AgentDatabase(tmp_path / "agent.db")) as db:
        assert await db.outbox_size() == 0
        await db.put("007", Record(seq=2**62, incoming=COPY), events[:3])
        await db.put("7", Record(copy=COPY), events[3:])
        await db.published(2)
    with contextlib.closing(AgentDatabase(tmp_path / "agent.db")) as db:
        assert (await db.get("007"), await db.get("?")) == (Record(seq=2**62, incoming=COPY), Record())
        assert (await db.unsettled(), await db.outbox(2), await db.outbox_size()) == (["007"], events[2:4], 3)


async def test_only_objects_that_are_not_here_are_forgotten(tmp_path, monkeypatch):
    monkeypatch.setattr(database, "MAX_IDLE_RECORDS", 2)
    with contextlib.closing(AgentDatabase(tmp_path / "agent.db")) as db:
        await db.put("held", Record(seq=1, copy=COPY))
        for name in "123":
            await db.put(name, Record(seq=1))
        for later, expected in [(0, [1, -1, 1, 1]), (database.IDLE_SECONDS + 60, [1, -1, -1, -1])]:
            await db.forget_idle(time.time() + later)
            assert [(await db.get(name)).seq for name in ["held", *"123"]] == expected


def test_a_newer_or_damaged_database_is_refused(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "newer.db")) as db:
        db.execute("PRAGMA user_version = 99")
    (tmp_path / "damaged.db").write_bytes(b"not a database, but precious" * 100)
    for name, cause in [("newer.db", "newer dynrep"), ("damaged.db", "cannot open")]:
        with pytest.raises(UsageError, match=cause):
            AgentDatabase(tmp_path / name)
