"""How long a page of 1,000 names takes in a large directory, and how much disk a name takes.

Run `python -m benchmarks.directory [NAMES]`. Besides the live names there are a fifth as many tombstones, all
of them in front of the first live name.
"""

import asyncio
import contextlib
import hashlib
import json
import random
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from controller.agent.database import AgentDatabase
from controller.agent.directory.changes import NameChange
from controller.agent.namespace import Details

FOLDER_NAMES = 1000
BATCH_NAMES = 50_000
PAGES = 50


def name_of(number):
    return f"media/{number // FOLDER_NAMES:06}/{number:09}.jpg"


def live(number):
    checksum = hashlib.sha256(b"%d" % number).hexdigest()
    details = Details(etag=checksum[:32], headers={"content-type": "image/jpeg"})
    fields = {"size": number, "checksum": checksum, "details": details, "original": True, "seq": 2**50}
    return NameChange(name=name_of(number), site="us", written_at=1.8e9 + number / 7, **fields)


def tombstone(number):
    return NameChange(name=f"media/-deleted/{number:09}.jpg", site="us", written_at=1.8e9, deleted=True)


async def fill(database, make, count):
    for first in range(0, count, BATCH_NAMES):
        changes = [make(number) for number in range(first, min(count, first + BATCH_NAMES))]
        await database.in_directory(lambda table, changes=changes: table.add(changes))


async def page_milliseconds(database, delimiter, starts):
    """The median and the worst by the wall clock, and the mean CPU time."""
    times = []
    cpu_began = time.process_time()
    for after in starts:
        began = time.perf_counter()
        page = await database.in_directory(lambda table, at=after: table.page("media/", delimiter, at, 1000))
        times.append(1000 * (time.perf_counter() - began))
        if len(page.objects) + len(page.prefixes) != 1000:
            raise RuntimeError("the page is not full; use more names")
    cpu = 1000 * (time.process_time() - cpu_began) / len(times)
    return {"median": round(median(times), 1), "worst": round(max(times), 1), "cpu": round(cpu, 1)}


async def measure(names):
    dice = random.Random(0)
    starts = [name_of(dice.randrange(names - 1001 * FOLDER_NAMES)) for _ in range(PAGES)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "agent.db")
        with contextlib.closing(AgentDatabase(path)) as database:
            began = time.process_time()
            await fill(database, live, names)
            figures = {"names": names, "added_per_cpu_second": round(names / (time.process_time() - began))}
            figures["bytes_per_name"] = round((await asyncio.to_thread(path.stat)).st_size / names)
            await fill(database, tombstone, names // 5)
        with contextlib.closing(AgentDatabase(path)) as database:
            figures["page_ms"] = await page_milliseconds(database, "", starts)
            figures["page_of_prefixes_ms"] = await page_milliseconds(database, "/", starts)
            figures["page_after_tombstones_ms"] = await page_milliseconds(database, "", [""] * PAGES)
    return figures


if __name__ == "__main__":
    print(json.dumps(asyncio.run(measure(int(sys.argv[1]) if sys.argv[1:] else 5_000_000))))
