"""Lists and downloads a trace that lies in a bucket. The provider's usual variables give the credentials."""

import contextlib
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from datetime import timedelta
from functools import partial
from typing import IO, Any

from obstore.exceptions import BaseError
from obstore.store import AzureStore, GCSStore, S3Store

from controller.errors import UsageError
from controller.sources.demand import AGENT_PREFIX
from controller.sources.files.listing import TraceFile

CHUNK_BYTES = 8 << 20
_ENDPOINT_VARIABLES = ("AWS_ENDPOINT_URL", "AWS_ENDPOINT", "AZURE_STORAGE_ENDPOINT")
_URL = re.compile(r"(?P<root>(?P<scheme>s3|gs|az)://(?P<bucket>[\w.-]+))(?:/(?P<path>.*))?")

Bucket = S3Store | GCSStore | AzureStore


def list_bucket(url: str, is_wanted: Callable[[str], bool]) -> Iterator[TraceFile]:
    """The object that `url` names; or else those in that folder; or else those whose names start so."""
    found = _URL.fullmatch(url)
    if found is None:
        raise UsageError(
            f"{url.partition('://')[0]}://: write a bucket as s3://, gs:// or az://BUCKET/PREFIX"
        )
    path = found["path"] or ""
    with _reading(url):
        bucket = _connect(found["scheme"], found["bucket"])

        def trace_file(key: str, size_bytes: int, was_named: bool) -> TraceFile:
            label = f"{found['root']}/{key}"
            download = partial(_download, bucket, key, size_bytes, label)
            return TraceFile(label, size_bytes, download, was_named, is_remote=True)

        # A folder's marker is an empty object, and some stores answer for a folder as if it were one.
        if size_bytes := _size_of(bucket, path):
            yield trace_file(path, size_bytes, was_named=True)
            return
        for key, size_bytes in _objects_under(bucket, path):
            below = key[len(path) :].split("/")
            if not path.endswith("/") and path:
                below = below[1:]  # the user named the start of this part
            if size_bytes and all(map(is_wanted, below)):
                yield trace_file(key, size_bytes, was_named=False)


def _connect(scheme: str, name: str) -> Bucket:
    # Under the agents' User-Agent, so that reading a log adds no demand to the next one.
    options: dict[str, Any] = {"user_agent": AGENT_PREFIX, "timeout": timedelta(seconds=120)}
    if any(os.environ.get(key, "").startswith("http://") for key in _ENDPOINT_VARIABLES):
        options["allow_http"] = True
    kinds: dict[str, Any] = {"s3": S3Store, "gs": GCSStore, "az": AzureStore}
    retry = {"max_retries": 4, "retry_timeout": timedelta(seconds=30)}
    bucket: Bucket = kinds[scheme](name, client_options=options, retry_config=retry)
    return bucket


def _size_of(bucket: Bucket, path: str) -> int:
    """0 if there is no such object."""
    if not path or path.endswith("/"):
        return 0
    try:
        return bucket.head(path)["size"]
    except FileNotFoundError:
        return 0


def _objects_under(bucket: Bucket, path: str) -> Iterator[tuple[str, int]]:
    is_folder = not path or path.endswith("/")
    for batch in bucket.list(path.rstrip("/") or None, chunk_size=1000):
        for meta in batch:
            is_folder = True
            yield meta["path"], meta["size"]
    if is_folder:
        return
    # obstore lists whole folders only, and S3 writes a day's logs as names that start with the date.
    for batch in bucket.list(path.rpartition("/")[0] or None, chunk_size=1000):
        yield from ((meta["path"], meta["size"]) for meta in batch if meta["path"].startswith(path))


def _download(bucket: Bucket, key: str, size_bytes: int, label: str) -> IO[bytes]:
    """By ranges, so that no request runs long. A large object waits in a temporary file."""
    saved = tempfile.SpooledTemporaryFile(CHUNK_BYTES)  # noqa: SIM115
    try:
        with _reading(label):
            for start in range(0, size_bytes, CHUNK_BYTES):
                saved.write(bucket.get_range(key, start=start, end=min(start + CHUNK_BYTES, size_bytes)))
    except UsageError:
        saved.close()
        raise
    saved.seek(0)
    return saved


@contextlib.contextmanager
def _reading(url: str) -> Iterator[None]:
    """Reports a failure without obstore's debug dump, the server's XML or a signed query."""
    try:
        yield
    except (BaseError, OSError, ValueError) as error:
        summary = re.sub(r"\?\S+", "", re.split(r"[<\n]", str(error))[0]).strip()
        code = re.search(r"<Code>(\w+)</Code>", str(error))
        raise UsageError(f"cannot read {url}: {summary[:600]}" + (f" {code[1]}" if code else "")) from None
