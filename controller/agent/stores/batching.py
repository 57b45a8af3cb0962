"""Does many small jobs in one round, so that they share a thread, a sync, a commit or a request.

Nothing waits for a round to fill. A job that comes while a round is free starts at once, with whatever came
in the same turn of the event loop. The others gather while the rounds are busy. A job's round always begins
after it was submitted, so its answer is never older than its question.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from typing import Generic, TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")


class _Unstoppable(asyncio.Future[Result]):
    """A task that waits for this is cancelled only once it is done. That costs far less than a `shield`."""

    def cancel(self, msg: object = None) -> bool:
        return False


class Batcher(Generic[Job, Result]):
    """Each caller waits for its job, so the callers' own limits bound the queue."""

    def __init__(
        self,
        work: Callable[[list[Job]], Awaitable[Sequence[Result | Exception]]],
        max_jobs: int,
        max_rounds: int = 1,
    ) -> None:
        """`work` gives each job's result or error. If it raises, every job of the round fails."""
        self._work = work
        self._max_jobs = max_jobs
        self._max_rounds = max_rounds
        self._waiting: deque[tuple[Job, asyncio.Future[Result]]] = deque()
        self._rounds: set[asyncio.Task[None]] = set()
        self._is_starting = False

    def submit(self, job: Job) -> asyncio.Future[Result]:
        """With one round at a time, jobs run in order. One that is cancelled as it waits never runs."""
        return self._add(job, asyncio.Future())

    def submit_to_its_end(self, job: Job) -> asyncio.Future[Result]:
        """A cancelled caller still waits for the job, so no change outlives the lock that covered it."""
        return self._add(job, _Unstoppable())

    def _add(self, job: Job, future: asyncio.Future[Result]) -> asyncio.Future[Result]:
        self._waiting.append((job, future))
        self._start()
        return future

    def _start(self) -> None:
        if self._waiting and not self._is_starting and len(self._rounds) < self._max_rounds:
            self._is_starting = True
            task = asyncio.create_task(self._round())
            self._rounds.add(task)
            task.add_done_callback(self._ended)

    def _ended(self, task: asyncio.Task[None]) -> None:
        self._rounds.remove(task)
        if task.cancelled():  # the event loop is closing
            self._is_starting = False
            while self._waiting:
                asyncio.Future.cancel(self._waiting.popleft()[1])
        self._start()

    async def _round(self) -> None:
        taken = [self._waiting.popleft() for _ in range(min(len(self._waiting), self._max_jobs))]
        wanted = [(job, future) for job, future in taken if not future.cancelled()]
        self._is_starting = False
        self._start()
        if not wanted:
            return
        try:
            results = await self._work([job for job, _ in wanted])
        except Exception as error:
            results = [error] * len(wanted)
        except BaseException:
            for _, future in wanted:
                asyncio.Future.cancel(future)
            raise
        for (_, future), result in zip(wanted, results, strict=True):
            if future.cancelled():
                continue
            if isinstance(result, Exception):
                future.set_exception(result)
            else:
                future.set_result(result)


def shared(check: Callable[[], Awaitable[None]]) -> Callable[[], Awaitable[None]]:
    """`check`, made once for all who wait for it. Each gets the verdict of one that began after its call."""

    async def for_all(callers: list[None]) -> list[None]:
        await check()
        return callers

    batcher: Batcher[None, None] = Batcher(for_all, max_jobs=2**20)
    return lambda: batcher.submit(None)
