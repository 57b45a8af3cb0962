"""The requests and reads that commands leave out on a real bucket, and the cases in which they must not."""

import contextlib
import itertools
import random
import secrets
import time

import pytest
from msgspec.structs import replace

from controller.agent.commands import Executor
from controller.agent.local_objects import LocalObjects
from controller.agent.ports import Download, PeerError, Voucher
from controller.agent.records import Copy
from controller.agent.stores import bucket
from controller.agent.stores.base import CHUNK_BYTES, SMALL_BYTES, ArchivedError, StoreError
from controller.agent.stores.cloud import is_trusted
from controller.agent.stores.marker import MARKER
from controller.agent.stores.upload import PART_BYTES
from controller.config.site import SiteSection
from controller.wire import Command, Witness
from tests.agent.fakes import sha, stream
from tests.agent.stores import raw_s3
from tests.agent.stores.test_contract import aside_contents
from tests.leave.stopped import Stopped
from tests.leave.stores import Bucket

CONTENT = b"the right bytes"
OTHER = b"the wrong bytes"
LARGE = random.Random(0).randbytes(PART_BYTES + 1)


class Site:
    """Real commands on a real bucket. It stands in for its own peers."""

    def __init__(self, state):
        self.store = state.store
        self.objects = LocalObjects(
            "a", state.store, state.database, time.time, lambda: secrets.token_hex(16), state.reserve
        )
        self.sent = CONTENT
        self.fetches = 0
        self._executor = Executor(self.objects, self, 30.0)
        self._seqs = itertools.count(1)

    @contextlib.asynccontextmanager
    async def fetch(self, *_):
        self.fetches += 1
        chunks = [self.sent[start : start + CHUNK_BYTES] for start in range(0, len(self.sent), CHUNK_BYTES)]
        yield Download(stream(*chunks), None, size=len(self.sent))

    async def vouch(self, name, witness):
        return Voucher("b", "another store")

    async def do(self, action, content=CONTENT, name="x"):
        fields = {"version": "v1", "seq": next(self._seqs), "size": len(content), "checksum": sha(content)}
        fields |= {"source": "b", "create": True, "witnesses": [Witness("b", "v1", sha(content))]}
        ack = await self._executor.handle(Command(command=action, object=name, reason="test", **fields))
        return ack.outcome

    async def vouches(self):
        with contextlib.suppress(PeerError, StoreError):
            return bool(await self.objects.vouch("x", "v1", sha(CONTENT)))
        return False

    async def bytes_read_by(self, step):
        before = self.store.usage.bytes_read
        assert await step in (True, "dropped")
        return self.store.usage.bytes_read - before


@pytest.fixture
def place(bucket_place):
    return bucket_place


@pytest.fixture
async def site(place):
    async with place.opened(trust_store_checksums=True) as state:
        yield Site(state)


@pytest.mark.parametrize(
    ("keys", "variable", "expected"),
    [
        ({"store": "s3://b"}, None, True),
        ({"store": "s3://b"}, "AWS_ENDPOINT_URL", False),
        ({"store": "s3://b", "trust_store_checksums": False}, None, False),
        ({"store": "s3://b", "store_endpoint": "http://127.0.0.1:1"}, None, False),
        ({"store": "gs://b"}, None, False),
    ],
)
def test_only_amazon_is_trusted_unasked(monkeypatch, keys, variable, expected):
    monkeypatch.setattr("os.environ", {variable: "http://127.0.0.1:1"} if variable else {})
    assert is_trusted(SiteSection(storage=1, **keys)) == expected


@pytest.mark.parametrize("came_by", ["transfer", "create", "an earlier release"])
async def test_a_trusted_server_spares_reading_what_was_hashed(place, site, monkeypatch, came_by):
    if came_by == "create":
        place.write("x", CONTENT)
    with monkeypatch.context() as patch:
        if came_by == "an earlier release":
            patch.setattr(bucket, "CHECKED", "0")
        assert await site.do("create" if came_by == "create" else "transfer") == "held"
    expected = len(CONTENT) if came_by == "an earlier release" else 1
    assert await site.bytes_read_by(site.vouches()) == expected
    assert await site.bytes_read_by(site.do("drop")) == expected
    assert place.names() == []


@pytest.mark.parametrize("fault", ["written over", "gone", "archived", "swapped"])
async def test_a_trusted_server_hides_no_fault_from_a_witness_or_a_drop(place, site, monkeypatch, fault):
    async def archived(key, span):
        if span is not None:
            raise ArchivedError("it is archived")
        return await real_get(key, span)

    real_get = site.store._client.get
    assert await site.do("transfer") == "held"
    if fault == "written over":
        place.write("x", OTHER, {"x-amz-meta-dynrepstamp": (await site.store.stat("x")).stamp[:32]})
    elif fault == "archived":
        monkeypatch.setattr(site.store._client, "get", archived)
    else:
        place.delete("x" if fault == "gone" else MARKER)
    before = place.read("x")
    assert not await site.vouches()
    assert await site.do("drop") == {"written over": "changed", "gone": "dropped"}.get(fault, "failed")
    assert place.read("x") == before


async def test_other_bytes_under_the_stamp_of_an_unfinished_install_are_not_taken_for_it(place, site):
    staged = await site.store.stage(stream(CONTENT), None)
    fields = {"checksum": sha(CONTENT), "size": len(CONTENT), "written_at": 1.0, "stamp": staged.stamp}
    async with site.objects.exclusive("x") as locked:
        await locked.save(incoming=Copy(version="v1", came_by="transfer", **fields))
    place.write("x", OTHER, {"x-amz-meta-dynrepstamp": staged.stamp[:32]})
    await site.objects.recover()
    assert not await site.vouches()


@pytest.mark.parametrize(("there", "outcome"), [(CONTENT, "held"), (OTHER, "changed")])
async def test_a_transfer_that_does_not_look_first_replaces_nothing_and_guesses_once(
    place, site, there, outcome
):
    for name in "xy":
        place.write(name, there)
        assert await site.do("transfer", name=name) == outcome
        assert place.read(name) == there
    assert site.fetches == 1


async def test_a_server_that_ignores_conditions_is_asked_first(place, monkeypatch):
    async def unconditional(client, key, content, *, replace):
        await real(client, key, content, replace=True)

    real = bucket.BucketClient.put_small
    monkeypatch.setattr(bucket.BucketClient, "put_small", unconditional)
    async with place.opened() as state:
        site = Site(state)
        place.write("x", OTHER)
        assert (await site.do("transfer"), site.fetches) == ("changed", 0)


async def test_a_swap_is_noticed_at_once_by_a_transfer_that_does_more_than_fill_a_free_name(place, site):
    for name in ("taken", "failing"):
        place.write("taken", CONTENT)
        marker = place.read(MARKER)
        await site.store.check_identity()
        place.delete(MARKER)
        site.sent = OTHER
        assert await site.do("transfer", name=name) == "failed"
        assert await site.do("transfer", name="free") == "failed"
        place.write(MARKER, marker)


@pytest.mark.parametrize("is_trusted", [False, True])
async def test_a_drop_takes_one_look_besides_the_marker(place, is_trusted):
    async with place.opened(trust_store_checksums=is_trusted) as state:
        site = Site(state)
        assert await site.do("transfer") == "held"
        gets = site.store.usage.gets
        assert await site.bytes_read_by(site.do("drop")) == (1 if is_trusted else len(CONTENT))
        assert (site.store.usage.gets - gets, place.names()) == (2, [])


@pytest.mark.parametrize("is_trusted", [False, True])
@pytest.mark.parametrize(("written", "outcome"), [(CONTENT, "rewritten"), (OTHER, "changed")])
async def test_a_write_while_the_witness_is_asked_outlives_the_drop(place, is_trusted, written, outcome):
    async def vouch_slowly(name, witness):
        place.write("x", written)
        return Voucher("b", "another store")

    async with place.opened(trust_store_checksums=is_trusted) as state:
        site = Site(state)
        assert await site.do("transfer") == "held"
        site.vouch = vouch_slowly
        assert (await site.do("drop"), place.read("x")) == (outcome, written)
        assert not (await site.objects.records.get("x")).leaving


async def test_a_first_clash_during_a_drop_does_not_make_it_read_a_large_copy_in_one_piece(
    place, site, monkeypatch
):
    async def vouch_during_a_clash(name, witness):
        await site.store._keys.layout.note_clash()
        return Voucher("b", "another store")

    async def get(key, span):
        assert span is None or span[1] - span[0] <= PART_BYTES
        return await real_get(key, span)

    site.sent = LARGE
    assert await site.do("transfer", LARGE) == "held"
    real_get = site.store._client.get
    monkeypatch.setattr(site.store._client, "get", get)
    site.vouch = vouch_during_a_clash
    assert (await site.do("drop", LARGE), place.names()) == ("dropped", [])


async def test_a_witness_that_refuses_is_asked_once_and_the_copy_stays(place, site):
    async def refuse(name, witness):
        asked.append(name)
        raise PeerError("it does not hold that version")

    asked = []
    assert await site.do("transfer") == "held"
    site.vouch = refuse
    assert (await site.do("drop"), asked, await site.vouches()) == ("no_witness", ["x"], True)


async def test_a_drop_sets_aside_a_copy_that_has_rotted(place, monkeypatch):
    async def rotten(key, span):
        piece = await real_get(key, span)
        return replace(piece, content=memoryview(OTHER)) if span and key == "data/x" else piece

    async with place.opened() as state:
        site = Site(state)
        assert await site.do("transfer") == "held"
        real_get = site.store._client.get
        monkeypatch.setattr(site.store._client, "get", rotten)
        assert await site.do("drop") == "dropped"
        assert list((await aside_contents(site.store)).values()) == [("x", OTHER)]


async def test_a_large_object_needs_no_file_and_is_never_completed_with_wrong_bytes(place, site, monkeypatch):
    monkeypatch.setattr(bucket, "spool", None)
    site.sent = LARGE[:-1] + bytes([LARGE[-1] ^ 1])
    assert await site.do("transfer", LARGE) == "source_failed"
    assert (place.names(), raw_s3.open_uploads(place.s3, place.bucket)) == ([], [])
    assert await site.objects.records.unsettled() == []
    site.sent = LARGE
    assert await site.do("transfer", LARGE, "y") == "held"
    assert place.read("y") == LARGE


async def test_a_spool_file_that_is_damaged_as_it_waits_is_not_uploaded(place, site):
    staged = await site.store.stage(stream(bytes(SMALL_BYTES + 1)), None)
    (site.store.new_draft().parent / staged.key).write_bytes(b"!" * (SMALL_BYTES + 1))
    with pytest.raises(StoreError, match="changed before they were uploaded"):
        await site.store.install("x", staged, replace=True)
    assert place.names() == []


@pytest.mark.parametrize("name", ["a//b", "/first", "x" * 300])
async def test_a_copy_that_lies_under_another_key_can_be_a_source(tmp_path, s3, name):
    async with Stopped(tmp_path, home=Bucket(s3, tmp_path)).agent() as agent:
        await agent.keep(name, b"content")
        copy = (await agent.records.get(name)).copy
        assert b"".join([chunk async for chunk in agent.read_copy(name, copy)]) == b"content"
