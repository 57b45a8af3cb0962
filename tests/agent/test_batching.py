"""What is shared among many jobs still holds for each: rounds, syncs, commits, and crashes within them."""

import asyncio
import contextlib
import errno
import itertools
import os
import resource
import subprocess
import sys
import time

import pytest

from controller.agent.commands import Executor
from controller.agent.database import AgentDatabase
from controller.agent.local_objects import LocalObjects
from controller.agent.records import Record
from controller.agent.stores import rounds, syncing
from controller.agent.stores.base import ChangedError, StoreError
from controller.agent.stores.batching import Batcher, shared
from controller.wire import Command
from policies.events import Event
from tests.agent.fakes import sha, stream
from tests.agent.reading_site import ScriptedPeers
from tests.agent.stores.conftest import FolderPlace
from tests.servers.process import ROOT

NAMES = [f"p{number % 2}/{number}" for number in range(20)]


async def test_jobs_that_come_during_a_round_make_the_next_and_fail_alone():
    seen = []
    go_on = asyncio.Event()

    async def work(jobs):
        seen.append(jobs)
        await go_on.wait()
        return [ValueError(job) if job == 3 else -job for job in jobs]

    batcher = Batcher(work, max_jobs=3)
    futures = [batcher.submit(1)]
    await asyncio.sleep(0)
    futures += [batcher.submit(job) for job in (2, 3, 4, 5)]
    futures.pop(3).cancel()
    go_on.set()
    results = await asyncio.gather(*futures, return_exceptions=True)
    assert seen == [[1], [2, 3], [5]]
    assert list(map(repr, results)) == ["-1", "-2", "ValueError(3)", "-5"]


async def test_a_shared_check_is_never_older_than_the_question():
    is_mounted = True
    go_on = asyncio.Event()

    async def check():
        was_mounted = is_mounted
        await go_on.wait()
        if not was_mounted:
            raise StoreError("it is not mounted")

    ask = shared(check)
    early = ask()
    await asyncio.sleep(0)
    is_mounted = False
    late = ask()
    go_on.set()
    await early
    with pytest.raises(StoreError):
        await late


async def test_saves_share_a_commit_and_a_failure_undoes_only_its_own_work(tmp_path):
    def fail(table):
        table.set_note("half", "done")
        table.set_note("it must have a value", None)

    def save(name):
        return db.put(name, Record(seq=1), [Event(1.0, name, "a", 1, "write")])

    with contextlib.closing(AgentDatabase(tmp_path / "agent.db")) as db:
        statements = []
        db._db.set_trace_callback(statements.append)
        await asyncio.gather(*map(save, NAMES))
        assert statements.count("COMMIT") == 1
        results = await asyncio.gather(save("x"), db.in_directory(fail), save("y"), return_exceptions=True)
        assert [type(result) for result in results] == [type(None), StoreError, type(None)]
    with contextlib.closing(AgentDatabase(tmp_path / "agent.db")) as db:
        assert [event.object for event in await db.outbox(100)] == [*NAMES, "x", "y"]
        assert db.glance(lambda table: table.note("half")) is None


@pytest.fixture
async def store(tmp_path):
    async with FolderPlace(tmp_path).opened() as (store, *_):
        yield store


async def test_bytes_are_synced_before_they_are_named_and_names_before_anyone_is_told(store, monkeypatch):
    synced = set()  # the inodes of files, and the names in folders
    calls = []

    def sync_all(device, descriptors):
        calls.append(len(descriptors))
        covered = set()
        for descriptor in descriptors:
            covered.add(os.fstat(descriptor).st_ino)
            with contextlib.suppress(NotADirectoryError):
                covered.update(os.listdir(descriptor))  # noqa: PTH208
        failures = syncing.sync_all(device, descriptors)
        synced.update(covered)
        return failures

    async def put(name):
        staged = await store.stage(stream(name.encode()), None)
        assert (store.own / "tmp" / staged.key).stat().st_ino in synced
        await store.install(name, staged, replace=False)
        assert name.rpartition("/")[2] in synced

    monkeypatch.setattr(rounds, "sync_all", sync_all)
    await asyncio.gather(*map(put, NAMES))
    assert calls == [len(NAMES), 2]
    synced.clear()
    await asyncio.gather(*map(store.sync, NAMES))
    assert {(store.own.parent / name).stat().st_ino for name in NAMES} | {"p0", "p1"} <= synced


@pytest.mark.parametrize("together", [False, True])
async def test_a_failed_sync_fails_all_that_depend_on_it(store, monkeypatch, together):
    def fail(_descriptors):
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    monkeypatch.setattr(syncing, "_has_syncfs", lambda _: together)
    monkeypatch.setattr(syncing, "_unwritten_kib", lambda: 0)
    with monkeypatch.context() as patch:
        patch.setattr(*((syncing, "_sync_together") if together else (os, "fsync")), fail)
        staging = (store.stage(stream(b"x"), None) for _ in NAMES)
        results = await asyncio.gather(*staging, return_exceptions=True)
    assert {type(result) for result in results} == {StoreError}
    assert list(store.own.glob("tmp/*")) == []


async def test_a_taken_name_fails_no_other_install(store):
    staged = await asyncio.gather(*(store.stage(stream(name.encode()), None) for name in "xyz"))
    installs = (store.install(name, one, replace=False) for name, one in zip("aab", staged, strict=True))
    results = await asyncio.gather(*installs, return_exceptions=True)
    assert isinstance(results.pop(1), ChangedError)
    assert results == [await store.stat(name) for name in "ab"]
    await asyncio.gather(*map(store.discard, staged))
    assert list(store.own.glob("tmp/*")) == []
    assert [(store.own.parent / name).read_bytes() for name in "ab"] == [b"x", b"z"]


async def filled(store):
    """Each name's entry."""

    async def put(name):
        return await store.install(name, await store.stage(stream(name.encode()), None), replace=False)

    return dict(zip(NAMES, await asyncio.gather(*map(put, NAMES)), strict=True))


def present(store):
    return {name for name in NAMES if (store.own.parent / name).exists()}


async def test_removals_share_their_syncs_and_take_no_step_before_the_last_is_durable(store, monkeypatch):
    seen = []

    def sync_all(device, descriptors):
        held = [len(list(store.own.glob(f"leaving/*/{leaf}"))) for leaf in ("name", "bytes")]
        seen.append((len(present(store)), *held, len(descriptors)))
        return syncing.sync_all(device, descriptors)

    entries = await filled(store)
    monkeypatch.setattr(rounds, "sync_all", sync_all)
    await asyncio.gather(*(store.remove(name, entry) for name, entry in entries.items()))
    # The notes, the holders and their folder; then the holders and the two folders left; then the holders.
    assert seen == [(20, 20, 0, 41), (0, 20, 20, 22), (0, 20, 0, 20)]
    assert [path.name for path in store.own.parent.iterdir()] == [".dynrep"]
    assert list(store.own.glob("leaving/*")) == []


@pytest.mark.parametrize("failing", [0, 1, 2])
async def test_a_failed_sync_undoes_the_removals_that_have_not_deleted_yet(store, monkeypatch, failing):
    calls = itertools.count()

    def sync_all(_device, descriptors):
        error = OSError(errno.EIO, os.strerror(errno.EIO))
        return dict.fromkeys(descriptors, error) if next(calls) == failing else {}

    entries = await filled(store)
    monkeypatch.setattr(rounds, "sync_all", sync_all)
    removals = (store.remove(name, entry) for name, entry in entries.items())
    results = await asyncio.gather(*removals, return_exceptions=True)
    assert {type(result) for result in results} == {StoreError}
    assert present(store) == (set() if failing == 2 else set(NAMES))
    assert list(store.own.glob("leaving/*")) == []


async def test_a_file_that_is_written_during_a_round_of_removals_stays(store, monkeypatch):
    calls = itertools.count()

    def sync_all(_device, _descriptors):
        if next(calls) == 0:
            (store.own.parent / NAMES[0]).write_bytes(b"before its rename")
        elif not open_file.closed:
            with open_file:
                open_file.write(b" and after")
        return {}

    entries = await filled(store)
    open_file = (store.own.parent / NAMES[1]).open("ab")
    monkeypatch.setattr(rounds, "sync_all", sync_all)
    removals = (store.remove(name, entry) for name, entry in entries.items())
    results = await asyncio.gather(*removals, return_exceptions=True)
    assert [type(result) for result in results] == [ChangedError] * 2 + [type(None)] * 18
    kept = {name: (store.own.parent / name).read_bytes() for name in present(store)}
    assert kept == {NAMES[0]: b"before its rename", NAMES[1]: b"p1/1 and after"}


async def test_a_round_keeps_within_a_low_limit_on_open_files(store):
    async def put(name):
        return await store.install(name, await store.stage(stream(b"x"), None), replace=False)

    names = [f"{number}/file" for number in range(rounds.MAX_JOBS)]
    entries = await asyncio.gather(*map(put, names))
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/dev/fd")) + 100, limits[1]))  # noqa: PTH208
    try:
        results = await asyncio.gather(*map(store.remove, names, entries), return_exceptions=True)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert list(store.own.glob("leaving/*")) == []
    assert set(results) == {None}


async def test_a_change_ends_before_its_caller_is_cancelled():
    go_on = asyncio.Event()
    order = []

    async def work(jobs):
        await go_on.wait()
        order.append("changed")
        return jobs

    async def call():
        try:
            await Batcher(work, max_jobs=1).submit_to_its_end(None)
        finally:
            order.append("let go")

    caller = asyncio.create_task(call())
    await asyncio.sleep(0)
    caller.cancel()
    await asyncio.sleep(0)
    go_on.set()
    with pytest.raises(asyncio.CancelledError):
        await caller
    assert order == ["changed", "let go"]


# Runs real transfers together, and dies at the given step: a change to a file, a sync, or a statement of SQL.
CRASH = """
import asyncio, os, sys
from pathlib import Path
from tests.agent.test_batching import transfer_all

def run(folder, steps):
    def step(*_):
        nonlocal steps
        steps -= 1
        if steps < 0:
            os._exit(9)

    def arm(database):
        real = os.fsync
        os.fsync = lambda descriptor: (step(), real(descriptor))
        sys.addaudithook(lambda event, _: event in ("os.link", "os.remove", "os.mkdir") and step())
        saving = ("COMMIT", "INSERT OR REPLACE INTO records")
        database._db.set_trace_callback(lambda sql: sql.startswith(saving) and step())

    def note(ack):
        with open(folder / "acks", "a") as file:
            print(ack.object, file=file)

    asyncio.run(transfer_all(folder, arm, note))

for steps in range(int(sys.argv[2])):
    if not (child := os.fork()):
        run(Path(sys.argv[1], str(steps)), steps)
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""
CRASH_STEPS = 36
CONTENT = b"the bytes of every object"


async def transfer_all(folder, arm=lambda database: None, note=lambda ack: None):
    """Returns the acks, and then the records."""

    async def transfer(name):
        fields = {"version": "v1", "seq": 1, "size": len(CONTENT), "checksum": sha(CONTENT), "create": True}
        ack = await executor.handle(
            Command(command="transfer", object=name, reason="miss", source="cheap", **fields)
        )
        note(ack)
        return ack

    async with FolderPlace(folder).opened() as (store, database, reserve):
        objects = LocalObjects("a", store, database, time.time, lambda: "unused", reserve)
        executor = Executor(objects, ScriptedPeers(CONTENT), 30.0)
        arm(database)
        acks = await asyncio.gather(*map(transfer, NAMES[:3]))
        return acks, [await database.get(name) for name in NAMES[:3]]


async def test_transfers_that_die_together_at_any_step_leave_no_bytes_in_doubt(tmp_path):
    command = [sys.executable, "-c", CRASH, tmp_path, str(CRASH_STEPS)]
    statuses = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout.split()
    assert (statuses[0], statuses[-1]) == ("9", "0")
    found = set()
    for steps in range(CRASH_STEPS):
        place = FolderPlace(tmp_path / str(steps))
        there = place.names()
        found.add(len(there))
        assert all(place.read(name) == CONTENT for name in there)
        with contextlib.suppress(FileNotFoundError):
            assert set((tmp_path / str(steps) / "acks").read_text().split()) <= set(there)
        acks, records = await transfer_all(tmp_path / str(steps))
        assert {ack.outcome for ack in acks} == {"held"}
        # Bytes that the record could not explain would have been adopted as someone else's.
        assert {(record.copy.came_by, record.incoming) for record in records} == {("transfer", None)}
    assert found == {0, 1, 2, 3}
