import asyncio
import base64
import gzip
import hashlib

import pytest
from pydantic import ValidationError

from controller.agent.stores.base import ChangedError, StoreError
from controller.config.site import SiteSection
from controller.errors import DynrepError, UsageError
from tests.agent.stores import raw_s3
from tests.agent.stores.test_contract import HEADERS, LARGE, aside_contents, contents, get, listing, put
from tests.servers.process import HOST, free_port


@pytest.fixture
def place(bucket_place):
    return bucket_place


@pytest.mark.parametrize("content", [b"small", LARGE], ids=len)
async def test_the_content_type_is_kept(place, store, content):
    await put(store, "x", content, content_type="text/csv; charset=utf-8")
    await store.set_aside("x", await store.stat("x"), "key")
    await store.restore("x", "key")
    assert place.request("HEAD", "x")[0].headers["Content-Type"] == "text/csv; charset=utf-8"


@pytest.mark.parametrize("ending", ["taken", "failed", "cancelled"])
async def test_an_upload_that_does_not_finish_is_aborted(place, store, ending):
    seen, cancelled = [], asyncio.Event()

    async def chunks():
        yield LARGE
        seen.extend(raw_s3.open_uploads(place.s3, place.bucket))
        if ending == "taken":
            place.write("x", b"theirs")
        elif ending == "failed":
            raise StoreError("the disk failed")
        else:
            loop.call_soon_threadsafe(upload.cancel)
            loop.call_soon_threadsafe(cancelled.set)
            await cancelled.wait()
            await asyncio.sleep(0)
        yield b"more"

    loop = asyncio.get_running_loop()
    upload = asyncio.create_task(store._put("x", chunks(), len(LARGE) + 4, {}))
    with pytest.raises({"taken": ChangedError, "failed": StoreError}.get(ending, asyncio.CancelledError)):
        await upload
    assert (seen, raw_s3.open_uploads(place.s3, place.bucket)) == (["data/x"], [])
    assert place.read("x") == (b"theirs" if ending == "taken" else None)


async def test_a_small_upload_is_conditional(place, store):
    async def racing():
        place.write("x", b"theirs")
        yield b"ours"

    with pytest.raises(ChangedError):
        await store._put("x", racing(), 4, {})
    assert place.read("x") == b"theirs"


async def test_wrong_credentials_and_buckets_are_named_without_secrets(place, tmp_path):
    wrong = tmp_path / "wrong.toml"
    for text, cause in [
        (f'access_key_id = "{place.s3.access_key}"\nsecret_access_key = "hunter2"', "403"),
        ("secret_access_key = hunter2", "store_credentials_file"),
        ('password = "hunter2"', "store_credentials_file"),
    ]:
        wrong.write_text(text)
        with pytest.raises(DynrepError, match=cause) as refusal:
            async with place.opened(store_credentials_file=wrong):
                pass
        assert "hunter2" not in str(refusal.value)
    with pytest.raises(UsageError, match=r"sites\.a\.state"):
        async with place.opened(state=None):
            pass


async def test_credentials_can_come_from_the_environment(place, monkeypatch):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", place.s3.access_key)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", place.s3.secret_key)
    monkeypatch.delenv("AWS_SESSION_TOKEN", raising=False)
    monkeypatch.setenv("AWS_METADATA_ENDPOINT", place.s3.endpoint)  # a fault must not leave loopback
    async with place.opened(store_credentials_file=None) as (store, *_):
        await put(store, "x", b"x")
    assert place.read("x") == b"x"


@pytest.mark.parametrize(
    "store", ["", "ftp://host/x", "s3://", "s3://key:secret@bucket", "s3://bucket//x", "file://host/x", 7]
)
def test_a_bad_location_is_refused(store):
    with pytest.raises(ValidationError, match="must be a path"):
        SiteSection(storage=1, store=store)


@pytest.mark.parametrize(
    "headers",
    [
        {"Content-Disposition": 'attachment; filename="résumé.pdf"'.encode()},
        {"Content-Type": "text/plain; name=é".encode()},
        {"x-amz-meta-author": "Zoë".encode()},
        {"Content-Encoding": "gzip"},
        {"Content-Encoding": "gzip", "x-amz-meta-author": "Zoë".encode()},
    ],
    ids="+".join,
)
async def test_an_object_with_awkward_headers_works_like_any_other(place, store, headers):
    name, content = "a b+é", gzip.compress(b"text " * 100)
    place.write(name, content, headers)
    place.write("z", b"plain")
    found = await listing(store)
    assert {name: entry.size for name, entry in found.items()} == {name: len(content), "z": 5}
    assert await get(store, name, found[name]) == content
    assert await get(store, name, span=(3, 9)) == content[3:9]
    await store.set_aside(name, found[name], "key")
    await store.restore(name, "key")
    assert await get(store, name) == content
    if "Content-Type" in headers:
        assert (await store.stat(name)).content_type == "text/plain; name=é"
    place.write(name, content[::-1], headers)
    with pytest.raises(ChangedError):
        await get(store, name, found[name])


async def test_an_upload_with_an_awkward_content_type_is_known_as_ours(store):
    staged = await put(store, "x", LARGE, content_type="text/plain; name=é")
    assert (await store.stat("x")).stamp == staged.stamp
    assert await get(store, "x") == LARGE


@pytest.mark.parametrize("name", ["Icon\r", "p/\x01", "tab\there", "dir/"])
async def test_an_awkward_key_that_a_user_put_there_is_an_object(place, store, name):
    content = b"" if name.endswith("/") else b"theirs"
    place.write(name, content)
    assert await get(store, name) == content
    assert await contents(store, name) == {name: content}
    await put(store, name, b"ours", replace=True)
    assert await contents(store) == {name: b"ours"}
    place.write(name, content)
    assert await get(store, name) == content
    await store.remove(name, await store.stat(name))
    assert (await store.stat(name), await contents(store)) == (None, {})


async def test_a_server_that_answers_for_a_neighbour_is_not_believed(place, store):
    place.write("a/b", b"theirs")
    for name in ("a//b", "/a/b", "a\\b", "a/", "a/b/", "a/./b"):
        assert await store.stat(name) is None, name


async def test_an_imported_object_shows_its_headers_its_etag_and_its_checksum(place, store):
    headers = {"content-type": "text/csv", "cache-control": "no-cache", "x-amz-meta-a-b": "c"}
    expires = {"expires": "Thu, 01 Jan 2099 00:00:00 GMT"}
    checksum = {"x-amz-checksum-sha256": base64.b64encode(hashlib.sha256(b"x").digest()).decode()}
    place.write("x", b"x", headers | expires | checksum)
    entry = await store.stat("x")
    assert (entry.headers, entry.etag) == (headers, hashlib.md5(b"x").hexdigest())
    inspected = await store.inspect("x", entry)
    assert inspected.headers == headers | expires
    shown = place.request("HEAD", "x", headers={"x-amz-checksum-mode": "ENABLED"})[0].headers
    assert inspected.checksums.get("x-amz-checksum-sha256") == shown.get("x-amz-checksum-sha256")


@pytest.mark.parametrize("content", [b"small", LARGE], ids=len)
async def test_a_copy_carries_its_headers(place, store, content):
    await put(store, "x", content, headers=HEADERS)
    await store.set_aside("x", await store.stat("x"), "key")
    await store.restore("x", "key")
    assert (await store.stat("x")).headers == HEADERS
    shown = place.request("HEAD", "x")[0].headers
    assert (shown["Content-Encoding"], shown["x-amz-meta-a-b"]) == ("gzip", "c")


async def test_metadata_that_fills_the_limit_leaves_room_for_the_stamp(store):
    kept = {"content-type": "text/csv", "x-amz-meta-small": "x"}
    staged = await put(store, "x", b"x", headers=kept | {"x-amz-meta-large": "x" * 2030})
    entry = await store.stat("x")
    assert (entry.stamp, entry.headers) == (staged.stamp, kept)


def lifecycle(status="Enabled", prefix="data/"):
    expiry = "<NoncurrentVersionExpiration><NoncurrentDays>3</NoncurrentDays></NoncurrentVersionExpiration>"
    rule = f"<ID>old</ID><Status>{status}</Status><Filter><Prefix>{prefix}</Prefix></Filter>{expiry}"
    return f"<LifecycleConfiguration><Rule>{rule}</Rule></LifecycleConfiguration>".encode()


async def test_a_versioned_bucket_frees_nothing_until_old_versions_expire(place, store):
    assert (await store.old_versions()).state == "none"
    versioning = b"<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>"
    raw_s3.configure(place.s3, place.bucket, "versioning=", versioning)
    assert (await store.old_versions()).state == "kept"
    for rules, state in [
        (lifecycle("Disabled"), "kept"),
        (lifecycle(prefix="data/logs/"), "kept"),
        (lifecycle(), "expire"),
    ]:
        raw_s3.configure(place.s3, place.bucket, "lifecycle=", rules)
        assert (await store.old_versions()).state == state
    assert "after 3 days" in (await store.old_versions()).detail


async def test_copies_get_the_storage_class_of_their_site(place):
    async with place.opened(storage_class="REDUCED_REDUNDANCY") as (store, *_):
        await put(store, "x", b"x")
    assert place.request("HEAD", "x")[0].headers["x-amz-storage-class"] == "REDUCED_REDUNDANCY"


async def test_a_listing_warns_once_of_a_storage_class_that_would_be_lost(place, store, caplog):
    for name in "ab":
        place.write(name, b"x", {"x-amz-storage-class": "REDUCED_REDUNDANCY"})
    place.write("c", b"x")
    await listing(store)
    assert [(record.object, record.storage_class) for record in caplog.records] == [
        ("a", "REDUCED_REDUNDANCY")
    ]


@pytest.mark.parametrize(
    ("store", "storage_class"),
    [("az://c", "Archive"), ("az://c", "cool"), ("s3://b", "GLACIER"), ("/srv", "Cool")],
)
def test_a_storage_class_that_cannot_work_is_refused(store, storage_class):
    with pytest.raises(ValidationError, match="storage_class"):
        SiteSection(storage=1, store=store, storage_class=storage_class)


async def test_the_config_names_the_server_whatever_the_environment_says(place, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", f"http://{HOST}:{free_port()}")
    async with place.opened() as (store, *_):
        await put(store, "x", b"x")
        assert list(await listing(store)) == ["x"]


@pytest.mark.parametrize("step", ["write_note", "_put", "delete"])
@pytest.mark.parametrize("done", [False, True])
async def test_setting_aside_can_be_repeated_after_any_request_fails(place, store, monkeypatch, step, done):
    async def failing(*args, **options):
        if done:
            await real(*args, **options)
        raise StoreError("the network failed")

    place.write("x", b"kept")
    entry = await store.stat("x")
    owner = store._client if step == "delete" else store
    real = getattr(owner, step)
    with monkeypatch.context() as patch:
        patch.setattr(owner, step, failing)
        with pytest.raises(StoreError):
            await store.set_aside("x", entry, "key")
    await store.set_aside("x", entry, "key")
    assert (place.names(), await aside_contents(store)) == ([], {"key": ("x", b"kept")})
