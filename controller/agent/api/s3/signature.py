"""Signature Version 4, in the Authorization header or in the query of a presigned URL.

The client signs a canonical form of the method, path, query and chosen headers, and a hash of the body or a
word that says how the body is protected. We build the same form from what arrived, and sign it again. Every
`x-amz-*` header must be among the signed ones, so nobody can add a meaning to a request on its way. The
body is checked later, as it is read, by `body`.
"""

import functools
import hashlib
import hmac
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple
from urllib.parse import quote, unquote

from controller.agent.api.s3.dates import parse_http_date
from controller.agent.api.s3.errors import S3Error
from controller.agent.api.s3.request import S3Request
from controller.config.s3 import AccessKey

ALGORITHM = "AWS4-HMAC-SHA256"
UNSIGNED_PAYLOAD = "UNSIGNED-PAYLOAD"
EMPTY_SHA256 = hashlib.sha256().hexdigest()
MAX_SKEW_SECONDS = 15 * 60
MAX_PRESIGNED_SECONDS = 7 * 86400

_CREDENTIAL = re.compile(r"([^/]+)/(([0-9]{8})/[\w.-]{0,64}/s3/aws4_request)", re.ASCII)
_TIMESTAMP = re.compile(r"[0-9]{8}T[0-9]{6}Z")
_PLAIN_PATH = re.compile(r"[\w/.~-]*", re.ASCII)
_BLANKS = re.compile(r"  +")
_PAYLOAD_HEADER = "x-amz-content-sha256"


@dataclass(slots=True, repr=False)
class Signer:
    """Signs as the client of one request does."""

    keyed: hmac.HMAC  # it has taken in the signing key, and is only ever copied
    timestamp: str
    scope: str

    def sign(self, kind: str, *lines: str) -> str:
        text = "\n".join((kind, self.timestamp, self.scope, *lines))
        signature = self.keyed.copy()
        signature.update(text.encode())
        return signature.hexdigest()


class Chain(NamedTuple):
    """What the signatures of a chunked body start from."""

    signer: Signer
    first_signature: str


class Signed(NamedTuple):
    """A request whose signature is right."""

    key: AccessKey
    payload: str  # the body's SHA-256, or a word for how it is sent
    chain: Chain | None


class _Claim(NamedTuple):
    """What a request says about its signature."""

    credential: str
    signed_headers: str
    signature: str
    timestamp: str
    payload: str
    malformed: str  # the error's code if any of this cannot be read


def authenticate(request: S3Request, keys: Mapping[str, AccessKey], now: float) -> Signed:
    claim = _find_claim(request, now)
    credential = _CREDENTIAL.fullmatch(claim.credential)
    if credential is None or credential[3] != claim.timestamp[:8]:
        form = "KEY/DATE/REGION/s3/aws4_request, with the request's date"
        raise S3Error(claim.malformed, f"The credential must be {form}.")
    key = find_key(keys, credential[1])
    scope = credential[2]
    signer = Signer(_keyed_hash(key.secret, scope), claim.timestamp, scope)

    rest = "\n".join((_canonical_query(request), _canonical_headers(request, claim), claim.signed_headers))
    for path in _canonical_paths(request.raw_path):
        canonical = f"{request.method}\n{path}\n{rest}\n{claim.payload}".encode(errors="surrogateescape")
        signature = signer.sign(ALGORITHM, hashlib.sha256(canonical).hexdigest())
        if same_signature(signature, claim.signature):
            return Signed(key, claim.payload, Chain(signer, signature))
    raise wrong_signature()


def find_key(keys: Mapping[str, AccessKey], key_id: str) -> AccessKey:
    if key_id not in keys:
        raise S3Error("InvalidAccessKeyId", "This site knows no such access key.")
    return keys[key_id]


def wrong_signature() -> S3Error:
    return S3Error("SignatureDoesNotMatch", "The signature is wrong. Check your secret key.")


def same_signature(right: str, shown: str) -> bool:
    return shown.isascii() and hmac.compare_digest(right, shown)


def _find_claim(request: S3Request, now: float) -> _Claim:
    authorization = request.headers.get("authorization", "")
    presigned = "X-Amz-Algorithm" in request.query
    if authorization and presigned:
        raise S3Error("InvalidArgument", "Sign in the Authorization header or in the query, not in both.")
    if presigned:
        return _claim_in_query(request, now)
    if authorization.startswith(f"{ALGORITHM} "):
        return _claim_in_header(request, authorization, now)
    if authorization:
        raise S3Error("InvalidRequest", f"This way of signing is not supported. Please use {ALGORITHM}.")
    raise S3Error("AccessDenied", "The request is not signed.")


def _claim_in_header(request: S3Request, authorization: str, now: float) -> _Claim:
    fields = {}
    for field in authorization.removeprefix(ALGORITHM).split(","):
        name, _, value = field.strip().partition("=")
        fields[name] = value
    malformed = "AuthorizationHeaderMalformed"
    if fields.keys() != {"Credential", "SignedHeaders", "Signature"}:
        raise S3Error(malformed, "The Authorization header needs Credential, SignedHeaders and Signature.")
    timestamp = _timestamp_in_headers(request.headers)
    signed_at = _parse_timestamp(timestamp)
    if signed_at is None:
        raise S3Error("AccessDenied", "A signed request needs a valid x-amz-date or Date header.")
    if abs(now - signed_at) > MAX_SKEW_SECONDS:
        raise S3Error("RequestTimeTooSkewed", "The request's time is over 15 minutes from this site's.")
    payload = request.headers.get(_PAYLOAD_HEADER)
    if payload is None:
        raise S3Error("InvalidRequest", f"The header {_PAYLOAD_HEADER} is missing.")
    return _Claim(
        fields["Credential"], fields["SignedHeaders"], fields["Signature"], timestamp, payload, malformed
    )


def _timestamp_in_headers(headers: Mapping[str, str]) -> str:
    if "x-amz-date" in headers:
        return headers["x-amz-date"]
    date = headers.get("date", "")
    seconds = parse_http_date(date)
    return date if seconds is None else f"{datetime.fromtimestamp(seconds, UTC):%Y%m%dT%H%M%SZ}"


def _claim_in_query(request: S3Request, now: float) -> _Claim:
    query = request.query
    malformed = "AuthorizationQueryParametersError"
    for name in ("X-Amz-Credential", "X-Amz-SignedHeaders", "X-Amz-Signature", "X-Amz-Date", "X-Amz-Expires"):
        if name not in query:
            raise S3Error(malformed, f"A presigned URL needs {name}.")
    if query["X-Amz-Algorithm"] != ALGORITHM:
        raise S3Error(malformed, f"X-Amz-Algorithm must be {ALGORITHM}.")
    signed_at = _parse_timestamp(query["X-Amz-Date"])
    if signed_at is None:
        raise S3Error(malformed, "X-Amz-Date must have the form 20300131T235959Z.")
    lifetime = query["X-Amz-Expires"]
    if not re.fullmatch(r"-?[0-9]{1,9}", lifetime) or int(lifetime) > MAX_PRESIGNED_SECONDS:
        raise S3Error(malformed, f"X-Amz-Expires must be a number of seconds up to {MAX_PRESIGNED_SECONDS}.")
    if now >= signed_at + int(lifetime):
        raise S3Error("AccessDenied", "Request has expired")
    if now < signed_at - MAX_SKEW_SECONDS:
        raise S3Error("AccessDenied", "Request is not valid yet")

    signed_headers = query["X-Amz-SignedHeaders"]
    payload = query.get("X-Amz-Content-Sha256", UNSIGNED_PAYLOAD)
    if _PAYLOAD_HEADER in signed_headers.split(";"):
        payload = request.headers.get(_PAYLOAD_HEADER, "")
    signature = query["X-Amz-Signature"]
    return _Claim(
        query["X-Amz-Credential"], signed_headers, signature, query["X-Amz-Date"], payload, malformed
    )


def _parse_timestamp(timestamp: str) -> float | None:
    if not _TIMESTAMP.fullmatch(timestamp):
        return None
    try:
        return datetime.fromisoformat(timestamp).timestamp()
    except ValueError:
        return None


@functools.lru_cache(maxsize=256)
def _keyed_hash(secret: str, scope: str) -> hmac.HMAC:
    key = f"AWS4{secret}".encode(errors="surrogateescape")
    for part in scope.split("/"):
        key = hmac.digest(key, part.encode(), "sha256")
    return hmac.new(key, digestmod="sha256")


def _canonical_paths(raw_path: str) -> Iterator[str]:
    """Some clients sign the path as they send it, and others as Amazon would escape it. Both name one key."""
    yield raw_path
    if not _PLAIN_PATH.fullmatch(raw_path):
        yield quote(unquote(raw_path))


def _canonical_query(request: S3Request) -> str:
    pairs = sorted(
        (quote(name, safe=""), quote(value, safe=""))
        for name, value in request.query.items()
        if name != "X-Amz-Signature"
    )
    return "&".join(f"{name}={value}" for name, value in pairs)


def _canonical_headers(request: S3Request, claim: _Claim) -> str:
    names = claim.signed_headers.split(";")
    for name in request.headers:
        needed = name == "host" or (name.startswith("x-amz-") and name != _PAYLOAD_HEADER)
        if needed and name not in names:
            raise S3Error("AccessDenied", f"The header {name} is not signed.")
    lines = "".join([f"{name}:{request.headers.get(name, '')}\n" for name in names])
    return _BLANKS.sub(" ", lines.replace("\t", " "))
