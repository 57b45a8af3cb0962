"""Answers that only a provider's own servers give, from mocks that follow the providers' documents."""

import contextlib
import gzip
import json
import sys
from urllib.parse import quote_plus
from xml.etree import ElementTree

import pytest
from aiohttp import web
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from controller.agent.stores.base import (
    ArchivedError,
    ChangedError,
    Entry,
    StoreError,
    StoreFullError,
    UnreadableError,
)
from controller.agent.stores.location import open_store
from controller.agent.stores.versions import judge_lifecycle
from controller.config.site import SiteSection
from tests.agent.stores.test_contract import get, listing
from tests.servers.process import HOST, free_port

CREDENTIALS = {
    "s3": 'access_key_id = "a"\nsecret_access_key = "b"',
    "gs": '{"private_key": "", "private_key_id": "", "client_email": "", "disable_oauth": true}',
    "az": 'account_name = "a"\nsas_key = "sv=1&sig=hunter2"',
}
OBJECT_HEADERS = {"ETag": '"e"', "Last-Modified": "Mon, 01 Jan 2024 00:00:00 GMT"}


@pytest.fixture
def mock_store(tmp_path):
    @contextlib.asynccontextmanager
    async def serve(handler, location, credentials=None, port=None):
        app = web.Application()
        app.router.add_route("*", "/{path:.*}", handler)
        runner = web.AppRunner(app)
        await runner.setup()
        port = port or free_port()
        await web.TCPSite(runner, HOST, port).start()
        (tmp_path / "credentials").write_text(credentials or CREDENTIALS[location[:2]])
        keys = {"store_endpoint": f"http://{HOST}:{port}", "store_credentials_file": tmp_path / "credentials"}
        try:
            yield open_store("a", SiteSection(storage=1, store=location, state=tmp_path, **keys))
        finally:
            await runner.cleanup()

    return serve


def one_byte_head():
    return web.Response(headers=OBJECT_HEADERS | {"Content-Length": "1"})


def refusal(status, code):
    return web.Response(status=status, text=f"<Error><Code>{code}</Code></Error>")


def s3_page(request, keys, page_keys=2):
    start = int(request.query.get("continuation-token", 0))
    encoded = "encoding-type" in request.query
    keys = [key for key in keys if key.startswith(request.query.get("prefix", ""))]
    parts = ["<EncodingType>url</EncodingType>"] if encoded else []
    for key in keys[start : start + page_keys]:
        rest = "<Size>1</Size><LastModified>2024-01-01T00:00:00Z</LastModified>"
        parts.append(f"<Contents><Key>{quote_plus(key) if encoded else key}</Key>{rest}</Contents>")
    if start + page_keys < len(keys):
        parts.append(f"<NextContinuationToken>{start + page_keys}</NextContinuationToken>")
    return web.Response(text=f"<ListBucketResult>{''.join(parts)}</ListBucketResult>")


def usable(found):
    return sorted(name for name, entry in found.items() if isinstance(entry, Entry))


@pytest.mark.parametrize("scheme", CREDENTIALS)
async def test_each_provider_is_asked_as_dynrep(mock_store, scheme):
    requests = []

    async def refuse(request):
        requests.append((request.method, request.path, request.headers["User-Agent"]))
        return web.Response(status=403)

    async with mock_store(refuse, f"{scheme}://bucket/pre") as store:
        with pytest.raises(StoreError, match="403") as of_stat:
            await store.stat("a b")
        assert requests == [("HEAD", "/bucket/pre/a b", "dynrep")]
        with pytest.raises(StoreError, match="403") as of_listing:
            await listing(store)
        versions = await store.old_versions()
    assert {agent for _, _, agent in requests} == {"dynrep"}
    assert versions.state == "unknown"
    assert "hunter2" not in f"{of_stat.value} {of_listing.value} {versions.detail}"


@pytest.mark.parametrize(("scheme", "status"), [("s3", 204), ("gs", 204), ("az", 202)])
async def test_a_delete_is_a_plain_delete_that_logs_show_as_ours(mock_store, scheme, status):
    changes = []

    async def serve(request):
        if request.method == "HEAD":
            return one_byte_head()
        changes.append((request.method, request.path, request.headers["User-Agent"]))
        return web.Response(status=status)

    async with mock_store(serve, f"{scheme}://bucket") as store:
        await store.remove("x", await store.stat("x"))
    assert changes == [("DELETE", "/bucket/x", "dynrep")]


async def test_each_awkward_key_is_named_and_the_rest_are_listed(mock_store):
    keys = ["/top", "a b+c", "b//bad", "b/later", "c/", "c/1", "d/../e", "forbidden", "top"]

    async def serve(request):
        if request.path == "/bucket":
            return s3_page(request, keys)
        key = request.path.removeprefix("/bucket/")
        if key == "forbidden":
            return web.Response(status=403)
        return one_byte_head() if key in keys else web.Response(status=404)

    async with mock_store(serve, "s3://bucket") as store:
        found = await listing(store)
        assert await store.marker_below() is None
    assert sorted(found) == keys
    assert usable(found) == [key for key in keys if key not in ("d/../e", "forbidden")]
    assert isinstance(found["forbidden"], UnreadableError)
    assert "cannot read 'forbidden'" in str(found["forbidden"])


async def test_a_store_that_refuses_every_object_fails_the_listing(mock_store):
    async def serve(request):
        return s3_page(request, ["a", "b"]) if request.path == "/bucket" else web.Response(status=403)

    async with mock_store(serve, "s3://bucket") as store:
        with pytest.raises(StoreError, match="403"):
            await listing(store)


async def test_an_azure_listing_goes_on_past_keys_that_xml_cannot_hold(mock_store):
    pages = {"": (["a", "bell&#x7;", "raw\x01"], "more"), "more": (["b//c", "z"], "")}

    async def serve(request):
        if request.method == "HEAD":
            return one_byte_head()
        names, marker = pages[request.query.get("marker", "")]
        size = "<Properties><Content-Length>1</Content-Length></Properties>"
        blobs = "".join(f"<Blob><Name>{name}</Name>{size}</Blob>" for name in names)
        body = f"<Blobs>{blobs}</Blobs><NextMarker>{marker}</NextMarker>"
        return web.Response(text=f"<EnumerationResults>{body}</EnumerationResults>")

    async with mock_store(serve, "az://bucket") as store:
        found = await listing(store)
    assert (usable(found), len(found)) == (["a", "z"], 5)


async def test_a_gzip_encoded_object_at_google_is_read_as_it_is_stored(mock_store):
    """Google sends such an object with no Content-Length, may ignore a range, and unpacks it by default."""
    stored = gzip.compress(b"text " * 1000)

    async def serve(request):
        headers = OBJECT_HEADERS | {
            "x-goog-stored-content-length": str(len(stored)),
            "x-goog-generation": "7",
        }
        response = web.StreamResponse(headers=headers)
        response.enable_chunked_encoding()
        body = gzip.decompress(stored)
        if "gzip" in request.headers.get("Accept-Encoding", ""):
            response.headers["Content-Encoding"] = "gzip"
            body = stored
        await response.prepare(request)
        if request.method == "GET":
            await response.write(body)
        return response

    async with mock_store(serve, "gs://bucket") as store:
        assert await get(store, "x") == stored
        assert await get(store, "x", span=(5, 20)) == stored[5:20]


def google_key(port):
    key = rsa.generate_private_key(65537, 2048).private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    account = {"private_key": key.decode(), "private_key_id": "1", "client_email": "agent@example.com"}
    return json.dumps(account | {"token_uri": f"http://{HOST}:{port}/token"})


@pytest.mark.parametrize("has_library", [True, False])
async def test_a_google_service_account_lists_with_or_without_googles_library(
    mock_store, monkeypatch, has_library
):
    keys = ["a", "z"]
    tokens = []

    async def serve(request):
        if request.path == "/token":
            return web.json_response({"access_token": "granted", "expires_in": 3600})
        if request.method == "HEAD":
            return web.Response(status=404) if ".dynrep" in request.path else one_byte_head()
        tokens.append(request.headers["Authorization"])
        return s3_page(request, keys)

    if not has_library:
        monkeypatch.setitem(sys.modules, "google.auth.transport.requests", None)
    port = free_port()
    async with mock_store(serve, "gs://bucket", google_key(port), port) as store:
        assert usable(await listing(store)) == ["a", "z"]
        assert (set(tokens) == {"Bearer granted"}) == has_library
        keys.insert(1, "b//c")
        if has_library:
            assert usable(await listing(store)) == keys
        else:
            with pytest.raises(StoreError, match=r"b//c.*dynrep\[gcs\]"):
                await listing(store)


@pytest.mark.parametrize(
    ("scheme", "status", "code"), [("az", 409, "BlobArchived"), ("s3", 403, "InvalidObjectState")]
)
async def test_an_archived_object_says_so(mock_store, scheme, status, code):
    async def serve(request):
        return one_byte_head() if request.method == "HEAD" else refusal(status, code)

    async with mock_store(serve, f"{scheme}://bucket") as store:
        with pytest.raises(ArchivedError, match=f"archived.*{code}"):
            await get(store, "x")


@pytest.mark.parametrize(
    ("scheme", "status", "code", "expected"),
    [
        ("az", 409, "BlobAlreadyExists", ChangedError),
        ("az", 409, "BlobImmutableDueToPolicy", StoreError),
        ("az", 412, "LeaseIdMissing", StoreError),
        ("s3", 412, "PreconditionFailed", ChangedError),
        ("s3", 400, "XMinioAdminBucketQuotaExceeded", StoreFullError),
        ("s3", 403, "QuotaExceeded", StoreFullError),
        ("s3", 507, "XMinioStorageFull", StoreFullError),
    ],
)
async def test_a_refused_write_is_known_by_its_code(mock_store, scheme, status, code, expected):
    async def serve(request):
        return refusal(status, code)

    async with mock_store(serve, f"{scheme}://bucket") as store:
        with pytest.raises(expected) as raised:
            await store.write_note("note", b"x")
    assert type(raised.value) is expected
    assert expected is ChangedError or code in str(raised.value)


def s3_rule(scope="", keep=""):
    expiry = (
        f"<NoncurrentVersionExpiration><NoncurrentDays>7</NoncurrentDays>{keep}</NoncurrentVersionExpiration>"
    )
    return f"<Status>Enabled</Status><Filter>{scope}</Filter>{expiry}"


def google_rule(condition, action="<Delete/>"):
    return f"<Action>{action}</Action><Condition>{condition}</Condition>"


@pytest.mark.parametrize(
    ("scheme", "rule", "state"),
    [
        ("s3", s3_rule(), "expire"),
        ("s3", s3_rule("<Prefix>da</Prefix>"), "expire"),
        ("s3", s3_rule("<And><Prefix>other/</Prefix></And>"), "kept"),
        ("s3", s3_rule("<Tag><Key>a</Key><Value>b</Value></Tag>"), "kept"),
        ("s3", s3_rule("<ObjectSizeLessThan>100</ObjectSizeLessThan>"), "kept"),
        ("s3", s3_rule(keep="<NewerNoncurrentVersions>2</NewerNoncurrentVersions>"), "kept"),
        ("s3", "<Status>Enabled</Status><Expiration><Days>7</Days></Expiration>", "kept"),
        ("gs", google_rule("<DaysSinceNoncurrentTime>7</DaysSinceNoncurrentTime>"), "expire"),
        ("gs", google_rule("<IsLive>false</IsLive><MatchesPrefix>data/</MatchesPrefix>"), "expire"),
        ("gs", google_rule("<IsLive>false</IsLive><MatchesPrefix>logs/</MatchesPrefix>"), "kept"),
        ("gs", google_rule("<IsLive>true</IsLive><Age>7</Age>"), "kept"),
        ("gs", google_rule("<NumberOfNewerVersions>2</NumberOfNewerVersions>"), "kept"),
        ("gs", google_rule("<Age>7</Age>", "<SetStorageClass>COLDLINE</SetStorageClass>"), "kept"),
    ],
)
def test_only_a_rule_that_spares_no_old_version_counts(scheme, rule, state):
    lifecycle = ElementTree.fromstring(
        f"<LifecycleConfiguration><Rule>{rule}</Rule></LifecycleConfiguration>"
    )
    assert judge_lifecycle(scheme, "Enabled", lifecycle, "data/").state == state
