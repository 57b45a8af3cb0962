"""An import and then a drain of many small objects, with real agents on folders, and a reader meanwhile.

The objects begin at `old`, and the drain moves them to `cheap`. Halfway through each job the controller and
the agent that does most of the work are killed and started again. A client at `reader` keeps missing.
"""

import contextlib
import os
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from benchmarks.rig import note
from tests.system.deployment import CLIENT_TOKEN, http

SITES = {"cheap": 1, "old": 2, "reader": 3}
NO_EXPIRY = {"transfer": 10**7}  # so that the policy moves nothing by itself
OBJECT_BYTES = 1024
FILES_PER_FOLDER = 1000
POLL_SECONDS = 0.5
MISS_PAUSE_SECONDS = 0.2
STALL_SECONDS = 600  # with no progress for this long, the run has failed
ESTIMATED_AT = (25, 50, 75)  # per cent


def _name(number):
    return f"{number // FILES_PER_FOLDER:05}/{number:09}"


def _write_files(store, objects):
    """With bare system calls and no sync. Links would be cheaper, but each drop would change their ctime."""
    for number in range(objects):
        path = f"{store}/{_name(number)}"
        if number % FILES_PER_FOLDER == 0:
            (store / _name(number)).parent.mkdir()
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o644)
        os.write(descriptor, b"%*d" % (OBJECT_BYTES, number))
        os.close(descriptor)
    os.sync()  # or the agents' first syncs would pay for all this


def _names_in(store):
    return {f"{folder.name}/{name}" for folder in store.glob("[0-9]*") for name in os.listdir(folder)}  # noqa: PTH208


class Miss(NamedTuple):
    began_at: float
    answered_at: float
    copied_at: float


class Reader:
    """Reads objects that its site lacks, one at a time, and waits until each has a copy there."""

    def __init__(self, live, objects):
        self._live = live
        self._unread = iter(random.Random(1).sample(range(objects), min(objects, 100_000)))

    @contextlib.contextmanager
    def missing(self):
        misses = []
        stop = threading.Event()
        with ThreadPoolExecutor(1) as thread:
            reading = thread.submit(self._read_until, stop, misses)
            try:
                yield misses
            finally:
                stop.set()
            reading.result()

    def _read_until(self, stop, misses):
        while not stop.wait(MISS_PAUSE_SECONDS) and (number := next(self._unread, None)) is not None:
            misses.append(self._miss(number))

    def _miss(self, number):
        url = f"{self._live.url('reader')}/objects/{_name(number)}"
        login = {"Authorization": f"Bearer {CLIENT_TOKEN}"}
        began_at = time.monotonic()
        _poll(lambda: http(url, headers=login) == (200, b"%*d" % (OBJECT_BYTES, number)), url, 0.1)
        answered_at = time.monotonic()
        _poll((self._live.folder / "reader" / _name(number)).exists, f"a copy of {_name(number)}", 0.005)
        return Miss(began_at, answered_at, time.monotonic())


def _poll(condition, what, pause_seconds):
    deadline = time.monotonic() + STALL_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise RuntimeError(f"gave up waiting for {what}")
        time.sleep(pause_seconds)


class Trial:
    def __init__(self, rig, objects):
        self._objects = objects
        self._live = live = rig.deploy(
            sites=SITES, top={"origin": "old"}, prices=NO_EXPIRY, agent={"client_token": CLIENT_TOKEN}
        )
        _write_files(live.folder / "old", objects)
        self._agents = live.start_agents()
        self._controller = live.start_controller()
        _poll(lambda: all(live.health(site) == 200 for site in SITES), "the agents", 0.1)
        self._reader = Reader(live, objects)

    def import_all(self):
        live = self._live
        command = live.dynrep.start("import", "--config", live.path, "--site", "old", env=live.environment)

        def count_done(site):
            if command.poll():
                raise RuntimeError(f"the import failed: {command.output()[-2000:]}")
            return site["confirmed"]["copies"]

        return self._follow("importing", count_done, busy_site="old")

    def drain(self):
        self._live.json("drain", "old")
        return self._follow("draining", lambda site: self._objects - site["holdings"], busy_site="cheap")

    def finish(self):
        for process in self._controller, *self._agents.values():
            process.stop()
        stores = {site: _names_in(self._live.folder / site) for site in SITES}
        if stores["old"] or len(stores["cheap"] | stores["reader"]) != self._objects:
            counts = {site: len(names) for site, names in stores.items()}
            raise RuntimeError(f"after the drain of {self._objects} objects the stores hold {counts}")

    def _follow(self, job, count_done, busy_site):
        started_at = moved_at = time.monotonic()
        ends = {}  # by per cent done: when `status` was asked, and the seconds that it said were left
        outage = None
        done = 0
        with self._reader.missing() as misses:
            while done < self._objects:
                time.sleep(POLL_SECONDS)
                site = self._live.status()["sites"]["old"]
                now = time.monotonic()
                if count_done(site) > done:
                    moved_at = now
                elif now - moved_at > STALL_SECONDS:
                    raise RuntimeError(f"{job} has stalled at {done} objects: {site}")
                done = count_done(site)
                passed = [share for share in ESTIMATED_AT if 100 * done >= share * self._objects]
                if passed and site[job] and site[job]["seconds_left"] is not None:
                    ends.setdefault(passed[-1], (now, site[job]["seconds_left"]))
                if outage is None and 2 * done >= self._objects:
                    outage = self._restart(busy_site)
            ended_at = time.monotonic()
        across = [miss for miss in misses if miss.began_at < outage[1] and miss.copied_at > outage[0]]
        return {
            "seconds": round(ended_at - started_at, 1),
            "per_second": round(self._objects / (ended_at - started_at)),
            "restart_s": round(outage[1] - outage[0], 1),
            "estimated_and_true_s_left": {
                f"{share}%": [round(left, 1), round(ended_at - at, 1)] for share, (at, left) in ends.items()
            },
            "misses": _miss_figures([miss for miss in misses if miss not in across]),
            "misses_across_the_restart": _miss_figures(across),
        }

    def _restart(self, site):
        """Returns when the outage began and ended."""
        began_at = time.monotonic()
        self._controller.kill()
        self._agents[site].kill()
        self._agents[site] = self._live.launch_agent(site)
        self._controller = self._live.start_controller()
        _poll(lambda: self._live.health(site) == 200, f"the agent of {site}", 0.1)
        return began_at, time.monotonic()


def _miss_figures(misses):
    figures = {"count": len(misses)}
    for label, end in ("answer", "answered_at"), ("copy", "copied_at"):
        if delays := sorted(1000 * (getattr(miss, end) - miss.began_at) for miss in misses):
            figures[f"{label}_ms"] = {
                "p50": round(delays[len(delays) // 2]),
                "p99": round(delays[len(delays) * 99 // 100]),
                "max": round(delays[-1]),
            }
    return figures


def import_and_drain(rig, objects=1_000_000):
    trial = Trial(rig, objects)
    note("bulk_import", {"objects": objects} | trial.import_all())
    note("bulk_drain", {"objects": objects} | trial.drain())
    trial.finish()
