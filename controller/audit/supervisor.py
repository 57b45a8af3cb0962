"""Keeps an audit running beside a controller, in a process of its own so that it never holds that up."""

import asyncio
import contextlib
import logging
import subprocess
import sys
import time
from pathlib import Path

log = logging.getLogger(__name__)

FIRST_PAUSE_SECONDS = 0.5
MAX_PAUSE_SECONDS = 30.0
STOP_SECONDS = 5.0


async def supervise(config_path: Path) -> None:
    """Start the audit, and again whenever it ends. Cancelling this ends the audit."""
    # -P keeps a folder named `controller` in the working directory from being imported in our place.
    command = [sys.executable, "-P", "-m", "controller.audit", str(config_path)]
    pause = FIRST_PAUSE_SECONDS
    while True:
        started_at = time.monotonic()
        try:
            cause = f"exit status {await _run(command)}"
        except OSError as error:
            cause = str(error)
        if time.monotonic() - started_at > MAX_PAUSE_SECONDS:
            pause = FIRST_PAUSE_SECONDS
        log.warning("the audit ended; restarting it", extra={"cause": cause, "pause_seconds": pause})
        await asyncio.sleep(pause)
        pause = min(2 * pause, MAX_PAUSE_SECONDS)


async def _run(command: list[str]) -> int:
    # In its own group, so that Ctrl-C reaches only the controller, which then ends the audit.
    # Not in its own session: Linux can share the cores by session, and niceness then has no effect.
    child = await asyncio.create_subprocess_exec(
        *command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, process_group=0
    )
    log.info("started the audit", extra={"pid": child.pid})
    try:
        return await child.wait()
    finally:
        if child.stdin is not None:
            child.stdin.close()
        try:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(child.wait(), STOP_SECONDS)
        finally:
            if child.returncode is None:
                with contextlib.suppress(ProcessLookupError):
                    child.kill()
                await child.wait()
