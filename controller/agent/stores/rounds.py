"""Runs short jobs on a folder in rounds. A round takes one thread, and syncs each file or folder once.

A job that changes something is a generator. It does not sync by itself, but names what must be durable, and
yields. When all of the round's jobs have done so, everything that they named is synced, and only then does
any of them go on. A sync that fails is raised in every job that asked for it. So a job takes the same steps
in the same order as it would alone, and a crash can leave only what it could have left then.
"""

import contextlib
import os
import resource
from collections import defaultdict
from collections.abc import Awaitable, Callable, Generator
from functools import partial
from typing import Any, TypeVar

from controller.agent.stores.batching import Batcher
from controller.agent.stores.disk import on_disk, store_error
from controller.agent.stores.syncing import sync_all
from controller.agent.stores.turns import turn

T = TypeVar("T")
MAX_JOBS = 128  # each may keep a few files open until they are synced
MAX_ROUNDS = 2  # so that one can work while the other waits for the disk
OPEN_FILES_SHARE = 16  # a round takes at most this part of the limit on open files, and then syncs at once
SyncLater = Callable[[int], None]  # takes an open file or folder, which the job may then close
Steps = Generator[None, None, T]
Job = Callable[[SyncLater], Steps[T]]


class DiskRounds:
    def __init__(self) -> None:
        # Each kind has rounds of its own, so that no look waits for a sync, and no new copy for a drain.
        self._looks: Batcher[Callable[[], Any], Any] = Batcher(
            partial(on_disk, _look_at_all), MAX_JOBS, MAX_ROUNDS
        )
        self._changes: Batcher[Job[Any], Any] = Batcher(partial(on_disk, _run_round), MAX_JOBS, MAX_ROUNDS)
        self._removals: Batcher[Job[Any], Any] = Batcher(partial(on_disk, _run_round), MAX_JOBS, MAX_ROUNDS)

    def look(self, job: Callable[[], T]) -> Awaitable[T]:
        return self._looks.submit(job)

    def change(self, job: Job[T]) -> Awaitable[T]:
        return self._changes.submit_to_its_end(job)

    def remove(self, job: Job[T]) -> Awaitable[T]:
        return self._removals.submit_to_its_end(job)


async def alone(job: Job[None]) -> None:
    """For a job that would hold up a round. It gets a thread, and each of its syncs is made at once."""
    await on_disk(lambda: list(job(os.fsync)))


def _look_at_all(jobs: list[Callable[[], Any]]) -> list[Any]:
    """Each job's result or error. It blocks."""
    results: list[Any] = []
    with turn():
        for job in jobs:
            try:
                results.append(job())
            except Exception as error:
                results.append(_for_caller(error))
    return results


def _run_round(jobs: list[Job[Any]]) -> list[Any]:
    """Each job's result or error. It blocks."""
    results: list[Any] = [None] * len(jobs)
    syncs = _Syncs()
    running = {number: job(partial(syncs.ask, number)) for number, job in enumerate(jobs)}
    failures: dict[int, OSError] = {}

    def take_step(number: int) -> None:
        try:
            if number in failures:
                running[number].throw(failures[number])
            else:
                next(running[number])
            return
        except StopIteration as end:
            results[number] = end.value
        except Exception as error:
            results[number] = _for_caller(error)
        del running[number]

    while running:
        with turn():
            for number in list(running):
                take_step(number)
        failures = syncs.make()
    return results


def _for_caller(error: Exception) -> Exception:
    return store_error(error) if isinstance(error, OSError) else error


class _Syncs:
    """What a round's jobs want to be durable before they go on."""

    def __init__(self) -> None:
        self._descriptors: defaultdict[int, dict[int, int]] = defaultdict(dict)  # by device and inode
        self._askers: defaultdict[int, list[int]] = defaultdict(list)  # by descriptor
        self._max_open = resource.getrlimit(resource.RLIMIT_NOFILE)[0] // OPEN_FILES_SHARE

    def ask(self, asker: int, descriptor: int) -> None:
        status = os.fstat(descriptor)
        on_device = self._descriptors[status.st_dev]
        if status.st_ino not in on_device:
            if len(self._askers) >= self._max_open:  # even putting a file back takes descriptors
                os.fsync(descriptor)
                return
            on_device[status.st_ino] = os.dup(descriptor)
        self._askers[on_device[status.st_ino]].append(asker)

    def make(self) -> dict[int, OSError]:
        """Returns the failures, by asker."""
        failures: dict[int, OSError] = {}
        if not self._askers:
            return failures
        try:
            for device, on_device in self._descriptors.items():
                for descriptor, error in sync_all(device, list(on_device.values())).items():
                    failures.update(dict.fromkeys(self._askers[descriptor], error))
        finally:
            self._close()
        return failures

    def _close(self) -> None:
        with turn():
            for descriptor in self._askers:
                with contextlib.suppress(OSError):
                    os.close(descriptor)
        self._descriptors.clear()
        self._askers.clear()
