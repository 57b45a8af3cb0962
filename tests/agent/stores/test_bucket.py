import asyncio
import contextlib
from xml.sax.saxutils import escape

import pytest
from aiohttp import web
from pydantic import ValidationError

from controller.agent.stores.base import BadNameError, ChangedError, Entry, StoreError
from controller.agent.stores.location import open_store
from controller.config.site import SiteSection
from controller.errors import DynrepError, UsageError
from tests.agent.fakes import stream
from tests.agent.stores import raw_s3
from tests.agent.stores.test_contract import LARGE, listing, put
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
    upload = asyncio.create_task(store._put("x", chunks(), len(LARGE) + 4, None, {}))
    with pytest.raises({"taken": ChangedError, "failed": StoreError}.get(ending, asyncio.CancelledError)):
        await upload
    assert (seen, raw_s3.open_uploads(place.s3, place.bucket)) == (["data/x"], [])
    assert place.read("x") == (b"theirs" if ending == "taken" else None)


async def test_a_small_upload_is_conditional(place, store):
    async def racing():
        place.write("x", b"theirs")
        yield b"ours"

    with pytest.raises(ChangedError):
        await store._put("x", racing(), 4, None, {})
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
    async with place.opened(store_credentials_file=None) as (store, _):
        await put(store, "x", b"x")
    assert place.read("x") == b"x"


@pytest.mark.parametrize(
    "store", ["", "ftp://host/x", "s3://", "s3://key:secret@bucket", "s3://bucket//x", "file://host/x", 7]
)
def test_a_bad_location_is_refused(store):
    with pytest.raises(ValidationError, match="must be a path"):
        SiteSection(storage=1, store=store)


@contextlib.asynccontextmanager
async def mock_store(tmp_path, handler, location, credentials):
    app, port = web.Application(), free_port()
    app.router.add_route("*", "/{path:.*}", handler)
    runner = web.AppRunner(app)
    await runner.setup()
    await web.TCPSite(runner, HOST, port).start()
    (tmp_path / "credentials").write_text(credentials)
    keys = {"store_endpoint": f"http://{HOST}:{port}", "store_credentials_file": tmp_path / "credentials"}
    try:
        yield open_store("a", SiteSection(storage=1, store=location, state=tmp_path, **keys))
    finally:
        await runner.cleanup()


S3_KEYS = 'access_key_id = "a"\nsecret_access_key = "b"'
GCS_KEYS = '{"private_key": "", "private_key_id": "", "client_email": "", "disable_oauth": true}'


@pytest.mark.parametrize(
    ("scheme", "credentials"),
    [("s3", S3_KEYS), ("gs", GCS_KEYS), ("az", 'account_name = "a"\nsas_key = "sv=1&sig=hunter2"')],
    ids=["s3", "gs", "az"],
)
async def test_each_provider_is_asked_as_dynrep(tmp_path, scheme, credentials):
    requests = []

    async def refuse(request):
        requests.append((request.method, request.path, request.headers["User-Agent"]))
        return web.Response(status=403)

    async with mock_store(tmp_path, refuse, f"{scheme}://bucket/pre", credentials) as store:
        with pytest.raises(StoreError, match="403") as refusal:
            await store.stat("a b")
    assert requests == [("HEAD", "/bucket/pre/a b", "dynrep")]
    assert "hunter2" not in str(refusal.value)


async def test_keys_that_obstore_cannot_spell_are_reported_and_the_rest_listed(tmp_path):
    """AWS allows these keys. SeaweedFS does not, so a mock lists them."""
    keys = ["a/1", "b//bad", "b/hidden", "c/", "c/1", "top"]

    async def serve(request):
        if request.method == "HEAD":
            headers = {"ETag": '"e"', "Last-Modified": "Mon, 01 Jan 2024 00:00:00 GMT", "Content-Length": "1"}
            found = request.path.removeprefix("/bucket/") in keys
            return web.Response(status=200 if found else 404, headers=headers)
        prefix, lines = request.query.get("prefix", ""), {}
        for key in (key for key in keys if key.startswith(prefix)):
            head, slash, _ = key.removeprefix(prefix).partition("/")
            if slash and "delimiter" in request.query:
                lines[f"<CommonPrefixes><Prefix>{prefix}{head}/</Prefix></CommonPrefixes>"] = None
            else:
                rest = "<Size>1</Size><LastModified>2024-01-01T00:00:00Z</LastModified>"
                lines[f"<Contents><Key>{escape(key)}</Key>{rest}</Contents>"] = None
        return web.Response(text=f"<ListBucketResult>{''.join(sorted(lines))}</ListBucketResult>")

    async with mock_store(tmp_path, serve, "s3://bucket", S3_KEYS) as store:
        found = await listing(store)
        assert await store.marker_below() is None
    assert sorted(name for name, entry in found.items() if isinstance(entry, Entry)) == ["a/1", "c/1", "top"]
    problems = [str(entry) for entry in found.values() if isinstance(entry, BadNameError)]
    assert len(problems) == 2
    assert "b//" in problems[0]


async def test_a_prefix_counts_towards_the_length_of_a_key(store):
    with pytest.raises(BadNameError, match="1019 bytes"):
        await store.install("n/" * 510 + "n", await store.stage(stream(b""), None), replace=False)
