import contextlib
import errno
import itertools
import os
import resource
import shutil
import subprocess
import sys

import pytest

from controller.agent.stores.base import (
    BadNameError,
    ChangedError,
    Entry,
    StoreError,
    StoreFullError,
    UnreadableError,
)
from controller.agent.stores.marker import MARKER
from controller.errors import UsageError
from tests.agent.stores.test_contract import aside_contents, contents, get, listing, put
from tests.servers.process import ROOT


@pytest.fixture
def place(folder_place):
    return folder_place


async def test_links_and_special_files_lead_nowhere(place, store, tmp_path):
    outside, root = tmp_path / "outside", place.root / "data"
    outside.mkdir()
    (outside / "x").write_bytes(b"private")
    (root / "folder").symlink_to(outside)
    (root / "file").symlink_to(outside / "x")
    os.mkfifo(root / "pipe")
    place.write(f"moved-in/{MARKER}", b"{}")
    place.write("moved-in/x", b"another site's")
    entry = Entry(7, "", "", 0.0)
    for name in ["folder/x", "folder/new", "file", "pipe", "moved-in/x"]:
        attempts = store.stat(name), get(store, name, entry), store.remove(name, entry)
        for attempt in (*attempts, put(store, name, b"x", replace=True)):
            with pytest.raises(BadNameError):
                await attempt
    assert [(path.name, path.read_bytes()) for path in outside.iterdir()] == [("x", b"private")]
    found = await listing(store)
    assert len(found) == 4
    assert all(isinstance(problem, BadNameError) for problem in found.values())


async def test_a_file_that_was_just_read_is_never_served_after_it_has_changed(place, store, tmp_path):
    for content in (b"first", b"the second"):
        place.write("p/x", content)
        assert [(await store.peek("p/x")).content for _ in range(2)] == [content] * 2
    (tmp_path / "outside").mkdir()
    (tmp_path / "outside/x").write_bytes(b"is private")
    shutil.rmtree(place.root / "data/p")
    assert await store.peek("p/x") is None
    (place.root / "data/p").symlink_to(tmp_path / "outside")
    with pytest.raises(BadNameError):
        await store.peek("p/x")


async def test_a_name_is_an_object_or_a_folder_in_turn(place, store):
    await put(store, "p/q", b"x")
    await store.remove("p/q", await store.stat("p/q"))
    assert not (place.root / "data/p").exists()
    await put(store, "p", b"y")
    assert place.names() == ["p"]


async def test_a_file_system_that_folds_case_does_not_alias(place, store, monkeypatch):
    place.write("name", b"x")
    real = os.stat
    monkeypatch.setattr(os, "stat", lambda p, **kw: real("name" if p == "NAME" else p, **kw))
    store._tree.folds_case = True
    assert await store.stat("name")
    await put(store, "NAME", b"y", replace=True)
    assert (await get(store, "name"), await get(store, "NAME"), place.names()) == (b"x", b"y", ["name"])


@pytest.mark.parametrize("then_another", [False, True])
async def test_a_write_that_slips_in_before_the_rename_survives(place, store, monkeypatch, then_another):
    place.write("x", b"old")
    entry, real = await store.stat("x"), os.rename

    def racing(*args, **options):
        monkeypatch.undo()
        place.write("x", b"slipped in")
        real(*args, **options)
        if then_another:
            place.write("x", b"newest")

    monkeypatch.setattr(os, "rename", racing)
    with pytest.raises(ChangedError):
        await store.remove("x", entry)
    aside = [path.read_bytes() for path in store.own.glob("aside/*/bytes")]
    assert [*aside, place.read("x")] == [b"slipped in", b"newest"][: 1 + then_another]


async def test_another_users_file_comes_back_although_it_cannot_be_linked(place, store, monkeypatch):
    place.write("x", b"theirs")
    await store.set_aside("x", await store.stat("x"), "key")
    real = os.link

    def protected(source, *args, **options):
        if source.name == "bytes":
            raise PermissionError(errno.EPERM, "Operation not permitted")
        real(source, *args, **options)

    monkeypatch.setattr(os, "link", protected)
    await store.restore("x", "key")
    assert (place.read("x"), list(store.own.glob("*/*"))) == (b"theirs", [])


CRASH = """
import asyncio, os, sys
from pathlib import Path
from controller.agent.stores.folder import FolderStore

async def drop(store, name, steps):
    def count(event, _):
        nonlocal steps
        if event in ("os.mkdir", "os.rename", "os.remove", "os.rmdir", "open"):
            steps -= 1
            if steps < 0:
                os._exit(9)
    entry = await store.stat(name)
    sys.addaudithook(count)
    await store.remove(name, entry)

for steps in range(int(sys.argv[2])):
    if not (child := os.fork()):
        asyncio.run(drop(FolderStore(Path(sys.argv[1])), f"p{steps}/x", steps))
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


async def test_a_removal_that_dies_at_any_step_is_done_or_undone(place):
    names = [f"p{steps}/x" for steps in range(32)]
    async with place.opened() as (store, *_):
        for name in names:
            place.write(name, name.encode())
    command = [sys.executable, "-c", CRASH, store.location, str(len(names))]
    statuses = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout.split()
    assert [status for status, _ in itertools.groupby(statuses)] == ["9", "0"]
    stranded = [path.read_text() for path in store.own.glob("leaving/*/bytes")]
    assert stranded
    async with place.opened():
        assert all(place.read(name) == name.encode() for name in [*place.names(), *stranded])
        assert not [*store.own.glob("leaving/*"), *store.own.glob("aside/*")]


CRASH_WHILE_ESCAPING = CRASH.replace(
    "await store.remove(name, entry)",
    """staged = await store.stage(stream(b"new"), None)
    await store.install(name, staged, replace=True)
    await store.remove(name, await store.stat(name))""",
).replace("import asyncio,", "from tests.agent.fakes import stream\nimport asyncio,")


async def test_an_escaped_name_is_whole_or_absent_after_a_crash_at_any_step(place):
    folders = [f"p{steps}" for steps in range(56)]
    async with place.opened() as (store, *_):
        for name in folders:
            place.write(name, b"in the way")
    command = [sys.executable, "-c", CRASH_WHILE_ESCAPING, store.location, str(len(folders))]
    statuses = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout.split()
    assert [status for status, _ in itertools.groupby(statuses)] == ["9", "0"]
    async with place.opened() as (store, *_):
        found = await contents(store)
        assert await aside_contents(store) == {}
    assert {found[name] for name in folders} == {b"in the way"}
    outcomes = [found.get(f"{name}/x") for name in folders]
    assert [outcome for outcome, _ in itertools.groupby(outcomes)] == [None, b"new", None]


async def test_a_full_disk_is_an_error_and_leaves_nothing(place, store):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, limits[1]))
    try:
        with pytest.raises(StoreError, match=os.strerror(errno.EFBIG)):
            await put(store, "x", bytes(2**21))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert place.names() == list(store.own.glob("tmp/*")) == []


async def test_a_store_swapped_for_its_own_backup_is_noticed(place, store):
    shutil.copytree(place.root / "data", place.root.parent / "backup")
    (place.root / "data").rename(place.root.parent / "gone")
    (place.root.parent / "backup").rename(place.root / "data")
    with pytest.raises(StoreError, match="copy of itself"):
        await store.check_identity()


async def test_other_spellings_of_a_store_are_refused(place, store, tmp_path):
    (place.root / "data/in").mkdir()
    (tmp_path / "alias").symlink_to(place.root / "data/in")
    for name, keys, cause in [
        ("b", {"store": tmp_path / "alias"}, "nested"),
        ("b", {"store": tmp_path / "typo"}, "create or mount"),
        ("a", {"state": tmp_path / "elsewhere"}, "another agent"),
        ("a", {"state": place.root / "data/state"}, "inside the store"),
    ]:
        with pytest.raises(UsageError, match=cause):
            async with place.opened(name, **keys):
                pass


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EDQUOT])
async def test_no_space_is_told_from_other_failures(place, store, monkeypatch, number):
    def fail(_descriptor):
        raise OSError(number, os.strerror(number))

    await store.write_note("note", b"old")
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fail)
        for attempt in (put(store, "x", b"x"), store.write_note("note", b"new")):
            with pytest.raises(StoreFullError):
                await attempt
    assert (await store.read_note("note"), list(store.own.glob("tmp/*"))) == (b"old", [])


async def test_a_folder_that_cannot_be_read_hides_no_other(place, store, monkeypatch):
    def scandir(path):
        if path.name == "broken":
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return real(path)

    for name in ("a/1", "broken/2", "z/3"):
        place.write(name, b"x")
    real = os.scandir
    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", scandir)
        found = await listing(store)
    assert isinstance(found.pop("broken"), UnreadableError)
    assert sorted(found) == ["a/1", "z/3"]


async def test_setting_aside_can_be_repeated_after_any_sync_fails(place, store, monkeypatch):
    real = os.fsync
    for step in itertools.count():
        calls = itertools.count()

        def failing(descriptor, step=step, calls=calls):
            if next(calls) >= step:
                raise OSError(errno.EIO, os.strerror(errno.EIO))
            real(descriptor)

        place.write("x", b"kept")
        entry = await store.stat("x")
        with monkeypatch.context() as patch, contextlib.suppress(StoreError):
            patch.setattr(os, "fsync", failing)
            await store.set_aside("x", entry, "key")
            break
        try:
            await store.set_aside("x", await store.stat("x") or entry, "key")
        except ChangedError:  # putting a file back changes its fingerprint
            await store.set_aside("x", await store.stat("x"), "key")
        assert (place.names(), await aside_contents(store)) == ([], {"key": ("x", b"kept")}), step
        await store.clear_aside("key")
    assert step > 4
