"""Downloads a bucket's small files ahead of their turn, since each costs a round trip."""

from collections import deque
from collections.abc import Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from controller.sources.files.listing import TraceFile

AHEAD_FILES = 32
SMALL_BYTES = 4 << 20


def prefetched(files: Iterable[TraceFile]) -> Generator[TraceFile, None, None]:
    """The same files in the same order. A failed download is raised when its file is opened."""
    pool = ThreadPoolExecutor(AHEAD_FILES)
    waiting: deque[TraceFile] = deque()
    try:
        for file in files:
            if file.is_remote and file.size_bytes <= SMALL_BYTES:
                waiting.append(replace(file, open=pool.submit(file.open).result))
            else:
                waiting.append(file)
            if len(waiting) > AHEAD_FILES:
                yield waiting.popleft()
        yield from waiting
    finally:
        pool.shutdown(cancel_futures=True)
