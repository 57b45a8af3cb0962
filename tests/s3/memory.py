"""The S3 API in the test's own process, over objects in memory, for faults that agents do not show on cue."""

import asyncio
import hashlib
import time
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

from prometheus_client import CollectorRegistry

from controller.agent.api.s3 import serving_s3
from controller.agent.namespace import ConditionFailedError, NoSuchObjectError, ObjectVersion, OpenRead, Page
from controller.config import Config
from tests.s3.clients import KEY
from tests.servers.process import HOST, free_port

CHUNK_BYTES = 2**16


class MemoryNamespace:
    def __init__(self):
        self.versions = {}
        self.contents = {}
        self.created_at = {}
        self.put_seconds = 0
        self.put_error = None
        self.error_after_first_chunk = None

    async def describe(self, name):
        if name not in self.versions:
            raise NoSuchObjectError
        return self.versions[name]

    async def open(self, name, choose_span):
        version = await self.describe(name)
        span = choose_span(version)
        return OpenRead(version, span, self._chunks(self.contents[name][span.start : span.stop]))

    async def _chunks(self, content):
        for start in range(0, len(content), CHUNK_BYTES):
            yield content[start : start + CHUNK_BYTES]
            if self.error_after_first_chunk:
                raise self.error_after_first_chunk

    async def page(self, prefix, delimiter, after, limit):
        found = {}
        for name in self.versions:
            if name.startswith(prefix):
                cut = name.find(delimiter, len(prefix)) if delimiter else -1
                found |= {name: self.versions[name]} if cut < 0 else {name[: cut + len(delimiter)]: None}
        later = sorted(name for name in found if name > after)
        shown = later[:limit]
        objects = [found[name] for name in shown if found[name]]
        return Page(objects, [name for name in shown if not found[name]], len(later) > limit)

    async def put(self, name, chunks, details, condition=None):
        content = b"".join([chunk async for chunk in chunks])
        await asyncio.sleep(self.put_seconds)
        if self.put_error:
            raise self.put_error
        await self._check(name, condition)
        etag = details().etag or hashlib.md5(content).hexdigest()
        sha256 = hashlib.sha256(content).hexdigest()
        self.versions[name] = ObjectVersion(name, len(content), time.time(), etag, details(), sha256)
        self.contents[name] = content
        return self.versions[name]

    async def delete(self, name, condition=None):
        await self._check(name, condition)
        self.versions.pop(name, None)
        self.contents.pop(name, None)

    async def _check(self, name, condition):
        if condition and condition.absent and name in self.versions:
            raise ConditionFailedError
        if condition and condition.etag and condition.etag not in ((await self.describe(name)).etag, "*"):
            raise ConditionFailedError

    async def buckets(self):
        return dict(self.created_at)

    async def bucket_created_at(self, bucket):
        return self.created_at.get(bucket)

    async def create_bucket(self, bucket):
        self.created_at.setdefault(bucket, time.time())

    async def delete_bucket(self, bucket):
        if any(name.startswith(f"{bucket}/") for name in self.versions):
            raise ConditionFailedError
        del self.created_at[bucket]


class Served:
    """Runs `serving_s3` in a thread. It can be entered again, as after a restart."""

    def __init__(self, folder, scheme="http", agent=None, **s3):
        self.url = f"{scheme}://{HOST}:{free_port()}"
        self.folder = folder
        self.namespace = MemoryNamespace()
        self.refusal = None
        sections = {"sites": {"a": {"storage": 1, "s3_url": self.url}}, "agent": agent or {}, "s3": KEY | s3}
        self._config = Config.model_validate({"origin": "a", "prices": {"transfer": 1}} | sections)

    def __enter__(self):
        self.registry = CollectorRegistry()
        self._stop = Future()
        listening = Future()
        self._pool = ThreadPoolExecutor(1)
        self._running = self._pool.submit(asyncio.run, self._serve(listening))
        wait([listening, self._running], return_when=FIRST_COMPLETED)
        if self._running.done():
            self.__exit__()
        return self

    def __exit__(self, *_):
        self._stop.set_result(None)
        self._pool.shutdown()
        self._running.result()

    async def _serve(self, listening):
        async with serving_s3(self._config, "a", self.namespace, self.folder, self._check, self.registry):
            listening.set_result(None)
            await asyncio.wrap_future(self._stop)

    def _check(self):
        if self.refusal:
            raise self.refusal

    def metric(self, name, **labels):
        return self.registry.get_sample_value(f"dynrep_agent_s3_{name}", labels)
