"""Shows on standard error how far an import has come, and how long the rest may take."""

import asyncio
import contextlib
import sys
import time
from collections.abc import Callable
from pathlib import Path

from controller.agent.stores.base import BadNameError, StoreError
from controller.agent.stores.cloud import bucket_settings
from controller.agent.stores.direct import DirectClient
from controller.agent.stores.listing import list_pages
from controller.agent.stores.location import open_store
from controller.agent.stores.logins import make_login
from controller.agent.stores.names import OWN
from controller.config.site import SiteSection
from offline_audit.report.figures import span_text

QUIET_SECONDS = 2.0  # a shorter import shows nothing, and is not worth a second listing
TERMINAL_SECONDS = 0.25
LINE_SECONDS = 5.0
_CLEAR_TO_END = "\x1b[K"


async def count_objects(name: str, site: SiteSection, prefix: str) -> int | None:
    """About how many names the import will meet, or None if the store does not say."""
    with contextlib.suppress(StoreError, BadNameError):
        if isinstance(site.store, str):
            return await _count_keys(name, site, site.store, prefix)
        if isinstance(site.store, Path):
            count = 0
            async with contextlib.aclosing(open_store(name, site).list(prefix)) as listing:
                async for _ in listing:
                    count += 1
            return count
    return None


async def _count_keys(name: str, site: SiteSection, location: str, prefix: str) -> int:
    """By the bare listing, since the store's own would take a second HEAD request for each key."""
    scheme, _, path = location.partition("://")
    bucket, *folders = path.split("/")
    root = "".join(f"{folder}/" for folder in folders)
    direct = DirectClient(make_login(scheme, bucket, bucket_settings(name, site, scheme)))
    count = 0
    async with contextlib.aclosing(list_pages(direct, scheme, root + prefix, lambda: None)) as pages:
        async for page in pages:
            count += sum(not listed.key.startswith(f"{root}{OWN}/") for listed in page)
    return count


def progress_text(done: int, total: int | None, seconds: float) -> str:
    """`seconds` is how long `done` names have taken."""
    if total is None or total < done or not total:
        return f"import: {done:,} objects so far"
    text = f"import: {done:,} of {total:,} objects ({100 * done // total}%)"
    if done:
        text += f", about {span_text(round((total - done) * seconds / done))} left"
    return text


async def show_progress(name: str, site: SiteSection, prefix: str, names_met: Callable[[], int]) -> None:
    """Runs until it is cancelled. On a terminal it keeps one line up to date."""
    started_at = time.monotonic()
    await asyncio.sleep(QUIET_SECONDS)
    is_terminal = sys.stderr.isatty()
    counting = asyncio.create_task(count_objects(name, site, prefix))
    try:
        await asyncio.wait([counting], timeout=TERMINAL_SECONDS if is_terminal else QUIET_SECONDS)
        while True:
            total = counting.result() if counting.done() else None
            line = progress_text(names_met(), total, time.monotonic() - started_at)
            sys.stderr.write(f"{line}{_CLEAR_TO_END}\r" if is_terminal else f"{line}\n")
            sys.stderr.flush()
            await asyncio.sleep(TERMINAL_SECONDS if is_terminal else LINE_SECONDS)
    finally:
        counting.cancel()
        if is_terminal:
            sys.stderr.write(_CLEAR_TO_END)
        await asyncio.wait([counting])
