"""How a long-running command waits, retries and ends."""

import asyncio
import contextlib
import logging
import random
import signal
from collections.abc import Coroutine
from typing import Any, TypeVar

from controller.errors import DynrepError

log = logging.getLogger(__name__)
T = TypeVar("T")

CANCEL_SECONDS = 5.0
FAILURES_PER_WARNING = 20
_MAX_DOUBLINGS = 16  # keeps the power within a float during a long outage


class Backoff:
    """Pauses between attempts to reach `service`: doubling to a cap, with jitter."""

    def __init__(self, service: str, first_seconds: float = 0.1, max_seconds: float = 3.0) -> None:
        self._service = service
        self._first_seconds = first_seconds
        self._max_seconds = max_seconds
        self._failures = 0

    async def failed(self, error: BaseException) -> None:
        """Wait before the next attempt. The first failure is logged, and later ones now and then."""
        if self._failures % FAILURES_PER_WARNING == 0:
            cause = f"{type(error).__name__}: {error}".rstrip(": ")
            log.warning("cannot reach a service; retrying", extra={"service": self._service, "cause": cause})
        pause = min(self._first_seconds * 2 ** min(self._failures, _MAX_DOUBLINGS), self._max_seconds)
        self._failures += 1
        await asyncio.sleep(pause * random.uniform(0.5, 1))

    def succeeded(self) -> None:
        """Start again from the shortest pause."""
        if self._failures:
            log.info("reached the service again", extra={"service": self._service})
        self._failures = 0


async def first_done(*work: Coroutine[Any, Any, Any]) -> int:
    """Run all until one ends, and cancel the rest. Returns its index, or raises its error."""
    tasks = [asyncio.create_task(coroutine) for coroutine in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        await _cancel_all(tasks)
    # A cancellation that came while the others were being ended was held back until now.
    if (current := asyncio.current_task()) is not None and current.cancelling():
        raise asyncio.CancelledError
    first = next(task for task in tasks if task in done)
    if first.cancelled():
        raise ConnectionError("a client cancelled its own request")
    first.result()
    return tasks.index(first)


async def _cancel_all(tasks: list[asyncio.Task[Any]]) -> None:
    """Returns only when every task has ended, even if the caller is cancelled meanwhile."""
    # Again and again, because aiokafka swallows a cancellation here and there.
    while pending := [task for task in tasks if not task.done()]:
        for task in pending:
            task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.wait(pending, timeout=CANCEL_SECONDS)
    for task in tasks:
        if not task.cancelled():
            task.exception()  # or asyncio would log it as never retrieved


def run_until_signal(main: Coroutine[Any, Any, T]) -> T | None:
    """Run `main`. SIGTERM or SIGINT cancels it, and the result is then None."""

    async def supervised() -> T | None:
        task = asyncio.create_task(main)
        stopping = asyncio.Event()

        def stop() -> None:
            stopping.set()
            task.cancel()

        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stop)
        with contextlib.suppress(asyncio.CancelledError):
            return await task
        if not stopping.is_set():
            raise DynrepError("a task was cancelled without a signal")
        return None

    try:
        return asyncio.run(supervised())
    except ExceptionGroup as group:
        # A task group wraps the error that should end the command with its message.
        first: BaseException = group
        while isinstance(first, ExceptionGroup):
            first = first.exceptions[0]
        if isinstance(first, DynrepError):
            raise first from None
        raise
