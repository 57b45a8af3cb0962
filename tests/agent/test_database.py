import asyncio
import contextlib
import sqlite3
import threading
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


async def test_a_save_that_was_given_up_is_still_seen_and_is_in_the_directory(tmp_path):
    with contextlib.closing(AgentDatabase(tmp_path / "agent.db", site="a")) as db:
        news = []
        db.on_news = lambda: news.append(db.glance(lambda table: table.get("x")))
        may_go_on = threading.Event()
        busy = asyncio.create_task(db.in_directory(lambda _: may_go_on.wait()))
        saving = asyncio.create_task(db.put("x", Record(copy=COPY)))
        await asyncio.sleep(0)
        saving.cancel()
        reading = asyncio.create_task(db.get("x"))
        await asyncio.sleep(0)
        may_go_on.set()
        assert await reading == Record(copy=COPY)
        await busy
        assert [(change.site, change.checksum) for change in news] == [("a", "c")]
