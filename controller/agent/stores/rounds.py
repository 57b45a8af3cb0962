"""Runs short jobs on a folder in rounds. A round takes one thread, and syncs each file or folder once.

A job does not sync by itself, but names what must be durable. All of that is synced when the round's jobs are
done, and only then does any of them return. A sync that fails, fails every job that asked for it. So to its
caller a job is as durable as if it had run alone, and a crash before it returns can leave only what a crash
between its change and its own sync would have left.
"""

import contextlib
import os
from collections import defaultdict
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

from controller.agent.stores.batching import Batcher
from controller.agent.stores.disk import on_disk, store_error, to_its_end
from controller.agent.stores.syncing import sync_all

T = TypeVar("T")
MAX_JOBS = 64  # each may hold a file open until its round ends
MAX_ROUNDS = 2  # so that one can work while the other waits for the disk
SyncLater = Callable[[int], None]  # takes an open file or folder, which the job may then close
_Job = Callable[[SyncLater], Any]


class AfterSync(NamedTuple, Generic[T]):
    """A job returns this to take one more step once its files are durable."""

    step: Callable[[], T]


class DiskRounds:
    def __init__(self) -> None:
        # Looks have rounds of their own, so that none waits for a sync.
        self._looks: Batcher[_Job, Any] = Batcher(_in_thread, MAX_JOBS, MAX_ROUNDS)
        self._changes: Batcher[_Job, Any] = Batcher(_in_thread, MAX_JOBS, MAX_ROUNDS)

    async def look(self, job: Callable[[], T]) -> T:
        result: T = await self._looks.submit(lambda _: job())
        return result

    async def change(self, job: Callable[[SyncLater], None]) -> None:
        await to_its_end(self._changes.submit(job))

    async def change_and_go_on(self, job: Callable[[SyncLater], AfterSync[T]]) -> T:
        result: T = await to_its_end(self._changes.submit(job))
        return result


async def _in_thread(jobs: list[_Job]) -> list[Any]:
    return await on_disk(run_round, jobs)


def run_round(jobs: list[_Job]) -> list[Any]:
    """Each job's result or error. It blocks."""
    results: list[Any] = []
    descriptors: defaultdict[int, dict[int, int]] = defaultdict(dict)  # by device and inode
    askers: defaultdict[int, list[int]] = defaultdict(list)  # by descriptor

    def sync_later(descriptor: int) -> None:
        status = os.fstat(descriptor)
        on_device = descriptors[status.st_dev]
        if status.st_ino not in on_device:
            on_device[status.st_ino] = os.dup(descriptor)
        askers[on_device[status.st_ino]].append(len(results))

    try:
        for job in jobs:
            results.append(_outcome(job, sync_later))
        for device, on_device in descriptors.items():
            for descriptor, error in sync_all(device, list(on_device.values())).items():
                for asker in askers[descriptor]:
                    results[asker] = store_error(error)
    finally:
        for descriptor in askers:
            with contextlib.suppress(OSError):
                os.close(descriptor)
    return [_outcome(result.step) if isinstance(result, AfterSync) else result for result in results]


def _outcome(step: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return step(*arguments)
    except OSError as error:
        return store_error(error)
    except Exception as error:
        return error
