"""What a store holds after `dynrep leave`, also if that was cut short."""

import contextlib
import itertools
import os

import pytest

from controller.admin.leave import bucket
from controller.agent.stores.base import StoreError
from controller.agent.stores.bucket_client import BucketClient
from controller.agent.stores.bucket_keys import BucketKeys
from controller.agent.stores.direct import DirectClient
from controller.agent.stores.upload import PART_BYTES
from controller.errors import DynrepError, UsageError
from tests.leave.stopped import Stopped
from tests.leave.stores import Bucket

EXPIRES = {"expires": "Thu, 01 Jan 2099 00:00:00 GMT"}
HEADERS = {"content-type": "text/plain", "cache-control": "no-cache", "x-amz-meta-colour": "blue"}
ODD_METADATA = {"x-amz-meta-content_type": "obstore cannot send this name"}
NO_STORE_HOLDS = ["../up", "a/./b", ".dynrep/store.json", "x/.dynrep/store.json"]
SOME_STORES_HOLD = [
    "a//b",
    "c//d",
    "/a/b",
    "a\\b",
    "a/",
    "empty/",
    "a",
    "a/b/c",
    "tab\there",
    "l" * 256,
    "dot./x",
]


async def test_no_awkward_name_is_lost_or_harms_another(stopped):
    objects = {name: name.encode() for name in ["a/b", "x/.dynrep/y", *NO_STORE_HOLDS, *SOME_STORES_HOLD]}
    objects["empty/"] = b""
    async with stopped.agent() as home:
        for name, content in objects.items():
            await home.keep(name, content, HEADERS)
    planned = []

    findings = await stopped.leave(agree=lambda findings: planned.extend(findings["home"].saved))

    in_store = stopped.stores["home"].contents()
    saved, headers = stopped.saved()
    assert in_store | saved == objects
    assert saved.keys() == objects.keys() - in_store.keys() == findings["home"].saved.keys() == set(planned)
    assert {"a/b", "x/.dynrep/y"} <= in_store.keys()
    assert set(NO_STORE_HOLDS) <= saved.keys()
    assert all(headers[name] == HEADERS for name in saved)


async def test_a_name_gets_its_key_once_nothing_is_in_the_way(stopped):
    async with stopped.agent() as home:
        for name in ("p", "p/q", "r", "r/s", "r/s/t"):
            await home.keep(name, name.encode())
        for name in ("p", "r"):
            await home.hide(name)
            await home.drop(name)

    await stopped.leave()

    in_store = stopped.stores["home"].contents()
    assert {"p/q", "r/s"} <= in_store.keys()
    assert in_store | stopped.saved()[0] == {name: name.encode() for name in ("p/q", "r/s", "r/s/t")}


async def test_what_is_not_dynreps_stays_and_bytes_in_doubt_are_saved(stopped):
    away = stopped.stores["away"]
    async with stopped.agent(), stopped.agent("away") as agent:
        await agent.keep("lost the race", b"set aside")
        await agent.drop("lost the race", to="aside")
        await agent.keep("no//record", b"stray")
        async with agent.exclusive("no//record") as locked:
            await locked.save(copy=None)
    away.put("never imported", b"a user's")
    if away.keeps_headers:
        (away.state / "notes.txt").write_text("a user's")

    findings = await stopped.leave()

    assert away.contents() == {"never imported": b"a user's"}
    assert findings["away"].untracked == ["never imported"]
    assert stopped.saved()[0] == {"lost the race": b"set aside", "no//record": b"stray"}
    assert [path.name for path in away.state.glob("*")] == (["notes.txt"] if away.keeps_headers else [])


async def test_only_the_agents_own_uploads_are_aborted(tmp_path, s3):
    home = Bucket(s3, tmp_path)
    stopped = Stopped(tmp_path, home=home)
    async with stopped.agent() as agent:
        await agent.keep("known", b"known")
    for key in ("known", ".dynrep/aside/1/bytes", "a user's"):
        home.s3.create_multipart_upload(**home.at(key))

    findings = await stopped.leave()

    assert home.open_uploads() == findings["home"].other_uploads == ["a user's"]
    assert home.contents() == {"known": b"known"}


async def test_a_copy_that_a_listing_fails_to_read_is_not_cleared_away(tmp_path, s3, monkeypatch):
    stopped = Stopped(tmp_path, home=Bucket(s3, tmp_path / "home"), away=Bucket(s3, tmp_path / "away"))
    async with stopped.agent(), stopped.agent("away") as away:
        await away.keep("a//b", b"the last copy")
    before = stopped.contents()
    look = BucketKeys.under_escaped_key

    async def fail_once(*_):
        monkeypatch.setattr(BucketKeys, "under_escaped_key", look)
        raise StoreError("503 SlowDown")

    monkeypatch.setattr(BucketKeys, "under_escaped_key", fail_once)
    with pytest.raises(DynrepError, match="a//b"):
        await stopped.leave()
    assert stopped.contents() == before


async def test_an_object_too_large_to_copy_is_uploaded_again(tmp_path, s3, monkeypatch):
    monkeypatch.setattr(bucket, "MAX_COPY_BYTES", PART_BYTES)
    content = os.urandom(PART_BYTES + 1)
    home = Bucket(s3, tmp_path, prefix="")
    stopped = Stopped(tmp_path, home=home)
    async with stopped.agent() as agent:
        await agent.keep("large", content, HEADERS | EXPIRES | ODD_METADATA)

    findings = await stopped.leave()

    assert home.contents() == {"large": content}
    assert home.headers("large") == HEADERS | EXPIRES
    assert findings["home"].lost_headers == dict.fromkeys(ODD_METADATA, 1)
    assert stopped.saved() == ({}, {"large": ODD_METADATA})


async def test_a_copy_gets_the_headers_that_dynrep_had_packed_and_an_original_is_not_touched(
    tmp_path, s3, monkeypatch
):
    home = Bucket(s3, tmp_path)
    home.put("original", b"original", ContentType="text/plain")
    stopped = Stopped(tmp_path, home=home)
    async with stopped.agent() as agent:
        await agent.keep("copy", b"copy", HEADERS | EXPIRES | {"x-amz-meta-town": "Zürich"})
        await agent.adopt("original")
    written = []
    write = bucket.PlainBucket._write
    monkeypatch.setattr(bucket.PlainBucket, "_write", lambda *args: written.append(args[2]) or write(*args))

    findings = await stopped.leave()

    assert home.headers("copy") == HEADERS | EXPIRES | {"x-amz-meta-town": "=?UTF-8?B?WsO8cmljaA==?="}
    assert (findings["home"].objects, findings["home"].saved_in) == (2, None)
    assert written == ["data/copy"]


class Killed(BaseException):
    pass


@contextlib.contextmanager
def killed_after(changes):
    """Once that many changes to files and buckets were tried, no more get through, not even to clear up."""
    tried = itertools.count()

    def guarded(function):
        def call(*args, **options):
            is_read = len(args) > 1 and args[1] in ("GET", "HEAD")
            if not is_read and next(tried) >= changes:
                raise Killed
            return function(*args, **options)

        return call

    places = [(os, name) for name in ("link", "rename", "rmdir", "unlink")]
    places += [(BucketClient, "delete"), (BucketClient, "put_small"), (DirectClient, "send")]
    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(Killed):
        for owner, name in places:
            patch.setattr(owner, name, guarded(getattr(owner, name)))
        yield


async def test_a_run_that_is_cut_short_at_any_step_can_be_made_again(tmp_path, new_store):
    sealed_runs = 0
    stride = 4 if new_store().keeps_headers else 1  # a run on a bucket takes half a second
    for changes in itertools.count(step=stride):
        home = new_store()
        (tmp_path / str(changes)).mkdir()
        stopped = Stopped(tmp_path / str(changes), home=home)
        async with stopped.agent() as agent:
            await agent.keep("doubt", b"doubt")
            await agent.hide("doubt")
            await agent.drop("doubt", to="aside")
            for name in ("plain", "x/.dynrep/y", "../up"):
                await agent.keep(name, name.encode(), HEADERS)

        findings = None
        with killed_after(changes):
            findings = await stopped.leave()
        if findings is not None:
            break
        if b"nobody" in home.contents().get(".dynrep/store.json", b""):
            sealed_runs += 1
            with pytest.raises(UsageError, match="run `dynrep leave` again"):
                async with stopped.agent():
                    pass
        await stopped.leave()

        contents, headers = stopped.saved()
        assert home.contents() == {"plain": b"plain", "x/.dynrep/y": b"x/.dynrep/y"}, changes
        assert contents == {"../up": b"../up", "doubt": b"doubt"}, changes
        for name in ("plain", "x/.dynrep/y"):
            assert (home.headers(name) if home.keeps_headers else headers[name]) == HEADERS, changes
        assert not home.state.exists(), changes
    assert 10 <= sealed_runs * stride < changes
