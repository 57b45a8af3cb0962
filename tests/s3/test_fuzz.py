"""The parsers of signatures, chunks and XML give the right answer or an `S3Error`, whatever they are fed."""

import contextlib
import time
from urllib.parse import quote, urlencode
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.agent.api.s3.chunks import ChunkDecoder
from controller.agent.api.s3.documents import echo, field, leaf, node, parse_document
from controller.agent.api.s3.errors import S3Error
from controller.agent.api.s3.old_urls import authenticate_old_url, is_old_url
from controller.agent.api.s3.request import parse_request
from controller.agent.api.s3.signature import authenticate
from controller.config.s3 import S3Section
from tests.s3.chunked import signed_chunks
from tests.s3.clients import KEY, client, signed_headers

ORIGIN = "http://127.0.0.1:1"  # only signed for, never reached
KEYS = S3Section(**KEY).access_keys()
TRAILERS = {"x-amz-checksum-crc32": "AAAAAA=="}
# Where to cut, how much to take out, and what to put in.
edits = st.lists(
    st.tuples(
        st.integers(0, 10_000),
        st.integers(0, 8),
        st.binary(max_size=4)
        | st.sampled_from([b"\r\n", b"/", b"=", b",", b";", b"%", b"&", b"<", b"9" * 30]),
    ),
    min_size=1,
    max_size=3,
)
chunk_lists = st.lists(st.binary(min_size=1, max_size=40), max_size=4)
xml_text = st.text(st.characters(exclude_categories=["Cs", "Cc", "Cn"], include_characters="\t\r\n"))


def edited(content, changes):
    for place, removed, added in changes:
        start = place % (len(content) + 1)
        content = content[:start] + added + content[start + removed :]
    return content


def edited_text(text, changes):
    return edited(text.encode(), changes).decode(errors="surrogateescape")


def admitted(method, target, headers):
    """The request and its signature."""
    request = parse_request(method, target, ({"Host": "127.0.0.1:1"} | headers).items(), [])
    check_signature = authenticate_old_url if is_old_url(request) else authenticate
    return request, check_signature(request, KEYS, time.time())


def decode(chain, body, piece_bytes):
    decoder = ChunkDecoder(chain)
    pieces = [decoder.feed(body[start : start + piece_bytes]) for start in range(0, len(body), piece_bytes)]
    return b"".join(pieces), decoder.finish()


@given(
    key=st.text(min_size=1),
    query=st.dictionaries(st.text(min_size=1), st.text(), max_size=3),
    value=st.text(st.characters(codec="ascii", min_codepoint=32, max_codepoint=126, include_characters="\t")),
)
def test_whatever_botocore_signs_is_admitted(key, query, value):
    target = f"/bucket/{quote(key)}?{urlencode(query, quote_via=quote)}"
    request, _ = admitted("GET", target, signed_headers("GET", ORIGIN + target, {"x-amz-meta-m": value}))
    assert (request.key, request.query) == (key, query)


@given(changes=edits, place=st.sampled_from(["target", "Authorization", "X-Amz-Date", "x-amz-meta-m"]))
def test_an_edited_request_is_refused_or_means_the_same(changes, place):
    target = "/bucket/a%20b?prefix=x&uploads"
    headers = signed_headers("GET", ORIGIN + target, {"x-amz-meta-m": "value"})
    if place == "target":
        target = edited_text(target, changes)
    else:
        headers[place] = edited_text(headers[place], changes)
    with contextlib.suppress(S3Error):
        request, _ = admitted("GET", target, headers)
        assert (request.bucket, request.key, request.query) == (
            "bucket",
            "a b",
            {"prefix": "x", "uploads": ""},
        )
        assert request.headers["x-amz-meta-m"] == "value"


@pytest.fixture(scope="module", params=["s3v4", "s3"])
def presigned(request):
    s3 = client(ORIGIN, signature_version=request.param)
    options = {"Bucket": "bucket", "Key": "k", "ResponseContentType": "a/b"}
    return s3.generate_presigned_url("get_object", options).removeprefix(ORIGIN)


@given(changes=edits)
def test_an_edited_presigned_url_is_refused_or_means_the_same(presigned, changes):
    original, _ = admitted("GET", presigned, {})
    with contextlib.suppress(S3Error):
        request, _ = admitted("GET", edited_text(presigned, changes), {})
        assert (request.bucket, request.key, request.query) == ("bucket", "k", original.query)


@given(
    chunks=chunk_lists,
    trailers=st.sampled_from([{}, TRAILERS]),
    piece_bytes=st.integers(1, 200),
    changes=edits,
)
def test_signed_chunks_give_their_bytes_or_an_error(chunks, trailers, piece_bytes, changes):
    headers, frames = signed_chunks(f"{ORIGIN}/bucket/k", chunks, trailers)
    chain = admitted("PUT", "/bucket/k", headers)[1].chain
    assert decode(chain, b"".join(frames), piece_bytes) == (b"".join(chunks), trailers)
    with contextlib.suppress(S3Error):
        content, found = decode(chain, edited(b"".join(frames), changes), piece_bytes)
        assert content == b"".join(chunks)
        assert found in (trailers, {})  # the caller misses a trailer that was announced


@given(chunks=chunk_lists, piece_bytes=st.integers(1, 50), changes=edits)
def test_unsigned_chunks_mean_the_same_however_they_arrive(chunks, piece_bytes, changes):
    def outcome(body, size):
        try:
            return decode(None, body, size)
        except S3Error as error:
            return error.code

    body = b"".join(b"%x\r\n%s\r\n" % (len(chunk), chunk) for chunk in chunks) + b"0\r\nname:value\r\n\r\n"
    assert outcome(body, piece_bytes) == (b"".join(chunks), {"name": "value"})
    assert outcome(edited(body, changes), piece_bytes) == outcome(edited(body, changes), 10_000)


@pytest.mark.parametrize("endless", [b"1", b"0\r\n" + b"\r\n", b"0\r\na:b\r\n"])
def test_the_chunk_decoder_holds_little(endless):
    with pytest.raises(S3Error):
        ChunkDecoder(None).feed(endless * 2000)


@given(changes=edits)
def test_edited_xml_is_refused_or_read_as_another_parser_reads_it(changes):
    original = (
        b'<?xml version="1.0" encoding="UTF-8"?><Delete xmlns="n"><Key>a&amp;<![CDATA[<]]></Key></Delete>'
    )
    content = edited(original, changes)
    with contextlib.suppress(S3Error):
        key = field(parse_document(content, "Delete"), "Key")
        assert key == ElementTree.fromstring(content).findtext("{*}Key")


@given(text=xml_text, anything=st.text(st.characters()))
def test_text_stays_text_in_an_answer(text, anything):
    document = ElementTree.fromstring(node("Root", leaf("Key", text), echo("Message", anything)).encode())
    assert [element.tag for element in document.iter()] == ["Root", "Key", "Message"]
    assert document.findtext("Key") == text
