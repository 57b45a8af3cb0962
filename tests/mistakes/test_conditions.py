"""Conditional reads, as RFC 9110 has them, of a local copy and of one at another site."""

import http.client
from contextlib import closing
from typing import NamedTuple
from urllib.parse import urlsplit

import pytest

from tests.mistakes.installation import AUTHORIZED, Installation
from tests.servers.dynrep import QuickDynrep

OLD = b"the old version"
NEW = b"THE NEW VERSION"


class Answer(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes


def ask(url, method="GET", headers=None, data=None):
    parts = urlsplit(url)
    with closing(http.client.HTTPConnection(parts.netloc, timeout=60)) as connection:
        connection.request(method, parts.path, data, AUTHORIZED | (headers or {}))
        response = connection.getresponse()
        return Answer(response.status, response.headers, response.read())


class Overwritten(NamedTuple):
    url: str
    old_etag: str
    etag: str


@pytest.fixture(scope="module")
def live(tmp_path_factory, kafka, mosquitto):
    with QuickDynrep() as dynrep:
        live = Installation(dynrep, tmp_path_factory.mktemp("conditions"), kafka, mosquitto).start()
        live.succeed("pause", "--reason", "site b is to stay without a copy")
        yield live


@pytest.fixture(scope="module", params=["a", "b"], ids=["local", "remote"])
def overwritten(request, live):
    etags = [ask(f"{live.url('a')}/objects/x", "PUT", data=data).headers["ETag"] for data in (OLD, NEW)]
    return Overwritten(f"{live.url(request.param)}/objects/x", *etags)


def test_case_26_a_resumed_download_never_mixes_two_versions(overwritten):
    url, old_etag, etag = overwritten
    for condition in old_etag, f"W/{etag}":
        assert ask(url, headers={"If-Match": condition, "Range": "bytes=4-"}).status == 412
    assert ask(url, "HEAD", {"If-Match": old_etag}).status == 412
    for condition in etag, f"{old_etag}, {etag}", "*":
        answer = ask(url, headers={"If-Match": condition, "Range": "bytes=4-"})
        assert (answer.status, answer.body) == (206, NEW[4:])


def test_case_26_a_revalidation_gets_bytes_only_if_they_changed(overwritten):
    url, old_etag, etag = overwritten
    for condition in etag, f"W/{etag}", f"{old_etag}, {etag}", "*":
        answer = ask(url, headers={"If-None-Match": condition})
        assert (answer.status, answer.headers["ETag"], answer.body) == (304, etag, b"")
    assert ask(url, "HEAD", {"If-None-Match": etag}).status == 304
    assert ask(url, headers={"If-None-Match": etag, "Range": "bytes=99-"}).status == 304
    assert ask(url, headers={"If-None-Match": etag, "If-Match": old_etag}).status == 412
    answer = ask(url, headers={"If-None-Match": old_etag})
    assert (answer.status, answer.body) == (200, NEW)


def test_case_26_head_ignores_a_range(overwritten):
    for span in "bytes=0-3", "bytes=99-":
        answer = ask(overwritten.url, "HEAD", {"Range": span})
        assert (answer.status, answer.headers["Content-Length"]) == (200, str(len(NEW)))
        assert "Content-Range" not in answer.headers
