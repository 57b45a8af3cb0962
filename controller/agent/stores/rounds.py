"""Runs short jobs on a folder in rounds. A round takes one thread, and syncs each file or folder once.

A job does not sync by itself, but names what must be durable. All of that is synced when the round's jobs are
done, and only then does any of them return. A sync that fails, fails every job that asked for it. So to its
caller a job is as durable as if it had run alone, and a crash before it returns can leave only what a crash
between its change and its own sync would have left.
"""

import contextlib
import os
from collections.abc import Callable
from typing import Any, TypeVar

from controller.agent.stores.batching import Batcher
from controller.agent.stores.disk import on_disk, store_error, to_its_end

T = TypeVar("T")
MAX_JOBS = 64  # each may hold a file open until its round ends
MAX_ROUNDS = 2  # so that one can work while the other waits for the disk
SyncLater = Callable[[int], None]  # takes an open file or folder, which the job may then close
_Job = Callable[[SyncLater], Any]


class DiskRounds:
    def __init__(self) -> None:
        # Looks have rounds of their own, so that none waits for a sync.
        self._looks: Batcher[_Job, Any] = Batcher(_in_thread, MAX_JOBS, MAX_ROUNDS)
        self._changes: Batcher[_Job, Any] = Batcher(_in_thread, MAX_JOBS, MAX_ROUNDS)

    async def look(self, job: Callable[[], T]) -> T:
        result: T = await self._looks.submit(lambda _: job())
        return result

    async def change(self, job: Callable[[SyncLater], T]) -> T:
        result: T = await to_its_end(self._changes.submit(job))
        return result


async def _in_thread(jobs: list[_Job]) -> list[Any]:
    return await on_disk(run_round, jobs)


def run_round(jobs: list[_Job]) -> list[Any]:
    """Each job's result or error. It blocks."""
    results: list[Any] = []
    syncs: dict[tuple[int, int], tuple[int, list[int]]] = {}  # a descriptor and its jobs, by inode

    def sync_later(descriptor: int) -> None:
        status = os.fstat(descriptor)
        inode = (status.st_dev, status.st_ino)
        if inode not in syncs:
            syncs[inode] = (os.dup(descriptor), [])
        syncs[inode][1].append(len(results))

    for job in jobs:
        try:
            results.append(job(sync_later))
        except OSError as error:
            results.append(store_error(error))
        except Exception as error:
            results.append(error)
    for descriptor, askers in syncs.values():
        try:
            os.fsync(descriptor)
        except OSError as error:
            for asker in askers:
                results[asker] = store_error(error)
        with contextlib.suppress(OSError):
            os.close(descriptor)
    return results
