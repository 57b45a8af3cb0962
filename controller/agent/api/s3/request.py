"""Takes a request apart. The path is decoded exactly once and never tidied, so `a//b` and `..` are keys."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from urllib.parse import unquote, unquote_plus

from controller.agent.api.s3.errors import S3Error

_MAX_INTEGER = 2**63 - 1


@dataclass(slots=True)
class S3Request:
    method: str
    raw_path: str
    query: dict[str, str]
    headers: dict[str, str]  # by their lower-case names; a repeated one is joined with commas
    bucket: str  # empty in a request about all buckets
    key: str  # empty in a request about a bucket
    bucket_in_host: bool


def parse_request(
    method: str, target: str, headers: Iterable[tuple[str, str]], domains: Sequence[str]
) -> S3Request:
    """`domains` are the hosts under which a subdomain names a bucket, the longest first."""
    joined: dict[str, str] = {}
    for name, value in headers:
        name = name.lower()
        value = value.strip(" \t")
        joined[name] = f"{joined[name]},{value}" if name in joined else value
    raw_path, _, raw_query = target.partition("?")
    try:
        target.encode()  # the server has kept bytes that are not UTF-8 as surrogates
        path = unquote(raw_path, errors="strict")
        query = _parse_query(raw_query)
    except UnicodeError:
        raise S3Error("InvalidURI", "The URI is not UTF-8.") from None
    if not path.startswith("/"):
        raise S3Error("InvalidURI", "The URI must start with a slash.")

    if bucket := _bucket_in_host(joined.get("host", ""), domains):
        return S3Request(method, raw_path, query, joined, bucket, path[1:], bucket_in_host=True)
    bucket, _, key = path[1:].partition("/")
    if key and not bucket:
        raise S3Error("InvalidURI", "The URI names no bucket.")
    return S3Request(method, raw_path, query, joined, bucket, key, bucket_in_host=False)


def _parse_query(raw_query: str) -> dict[str, str]:
    query: dict[str, str] = {}
    for pair in filter(None, raw_query.split("&")):
        raw_name, _, raw_value = pair.partition("=")
        name = unquote_plus(raw_name, errors="strict")
        if name in query:  # a signature does not cover their order
            raise S3Error("InvalidArgument", f"The query has {name} twice.")
        query[name] = unquote_plus(raw_value, errors="strict")
    return query


def _bucket_in_host(host: str, domains: Sequence[str]) -> str | None:
    host = host.partition(":")[0].lower()
    if host in domains:
        return None
    for domain in domains:
        if host.endswith(f".{domain}"):
            bucket = host.removesuffix(f".{domain}")
            if not re.fullmatch(r"[a-z0-9._-]+", bucket):
                raise S3Error("InvalidBucketName", "The host does not name a bucket.")
            return bucket
    return None


def whole_number(text: str, what: str, lowest: int = 0, highest: int = _MAX_INTEGER) -> int:
    if not re.fullmatch(r"[0-9]{1,19}", text) or not lowest <= int(text) <= highest:
        raise S3Error("InvalidArgument", f"{what} must be a whole number from {lowest} to {highest}.")
    return int(text)
