"""Kills, stalls and restarts the parts of a deployment."""

import random
import signal
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext
from typing import NamedTuple

from controller.catalog.connect import open_existing
from controller.catalog.database import UnavailableError
from tests.faults.outages import Outages
from tests.servers.process import wait_until

# One of these at a time, each followed by a wait until every partition is served again.
CENTRAL = ["kill controller", "stop controller"] * 3 + [
    "restart kafka",
    "restart mosquitto",
    "restart postgres",
]
# These run meanwhile.
OUTER = ["kill agent", "stop agent"] * 2 + ["kill audit", "stop audit"]
CENTRAL_SHARE = 0.36


class Part(NamedTuple):
    """A dynrep process. An agent's name is its site."""

    kind: str
    name: str = ""


class Injector:
    def __init__(self, live, servers, seed):
        self._live = live
        self._servers = servers
        self._seed = seed
        self._config = live.config()
        self._processes = {}
        self._agents_turn = threading.Lock()
        self.faults = Counter()
        self.outages = Outages()
        self.recoveries = {"controller": [], "server": []}
        self.unexpected_exits = []

    def start(self):
        for site, agent in self._live.start_agents().items():
            self._processes[Part("agent", site)] = agent
        for part in Part("controller", "1"), Part("controller", "2"), Part("audit"):
            self._launch(part)
        wait_until(
            lambda: len({p["owner"] for p in self._live.status()["partitions"]} - {""}) == 2, "two owners"
        )

    def inject(self, count):
        central = round(count * CENTRAL_SHARE) if count > 20 else len(set(CENTRAL))
        with ThreadPoolExecutor(2) as pool:
            runs = [
                pool.submit(self._run, CENTRAL, central, 1),
                pool.submit(self._run, OUTER, count - central, 3),
            ]
        for run in runs:
            run.result()

    def kill_for_good(self, site):
        with self._agents_turn:
            self._processes.pop(Part("agent", site)).kill()

    def stop_controllers(self):
        for part, process in self._processes.items():
            if part.kind != "agent" and (status := process.stop()) not in (0, -signal.SIGTERM):
                self.unexpected_exits.append((part, status, process.output()[-3000:]))

    def _run(self, kinds, count, pause_seconds):
        draw = random.Random(f"{self._seed} {kinds}")
        plan = list(dict.fromkeys(kinds))  # each kind at least once
        plan += draw.choices(kinds, k=max(0, count - len(plan)))
        for fault in draw.sample(plan[:count], count):
            time.sleep(draw.uniform(0, 2 * pause_seconds))
            action, target = fault.split()
            if action == "restart":
                self._restart(self._servers[target], draw)
            else:
                with self._agents_turn if target == "agent" else nullcontext():
                    parts = [part for part in list(self._processes) if part.kind == target]
                    self._hit(action, draw.choice(parts), draw)
            self.faults[fault] += 1
            print(f"fault {self.faults.total()}: {fault}", file=sys.stderr)

    def _restart(self, server, draw):
        if draw.random() < 0.5:
            server.kill()
        else:
            server.stop()
        time.sleep(draw.uniform(0, 2))
        server.start()
        self._await_service("server", time.time())

    def _hit(self, action, part, draw):
        process = self._processes[part]
        outage = self.outages.begin(part.name) if part.kind == "agent" else None
        if process.poll() is not None:
            self.unexpected_exits.append((part, process.poll(), process.output()[-3000:]))
            action = "kill"
        if action == "kill":
            self._kill(part, draw)
        else:
            self._stall(part, draw)
        if outage is not None:
            threading.Thread(target=self._end_when_healthy, args=[outage], daemon=True).start()

    def _kill(self, part, draw):
        self._processes[part].kill()
        hit_at = time.time()
        time.sleep(draw.uniform(0, 1))
        self._launch(part)
        if part.kind == "controller":
            self._await_service("controller", hit_at)

    def _stall(self, part, draw):
        process = self._processes[part]
        process.send_signal(signal.SIGSTOP)
        if part.kind == "controller" and draw.random() < 0.7:  # until the other has taken its partitions
            self._await_service("controller", time.time())
        else:
            time.sleep(draw.uniform(0.5, 3))
        process.send_signal(signal.SIGCONT)

    def _end_when_healthy(self, outage):
        def has_ended():
            return Part("agent", outage.site) not in self._processes or self._live.health(outage.site)

        wait_until(has_ended, f"the agent of {outage.site}")
        outage.end()

    def _launch(self, part):
        kind, name = part
        arguments = {"controller": ["run"], "agent": ["agent", "--site", name], "audit": ["audit"]}[kind]
        ports = {"DYNREP_METRICS__PORT": 0, "DYNREP_AUDIT__METRICS_PORT": 0}
        self._processes[part] = self._live.dynrep.start(*arguments, "--config", self._live.path, env=ports)

    def _await_service(self, cause, since):
        """A partition is served once an owner has committed that it is caught up."""

        def served():
            time.sleep(0.1)
            try:
                with closing(open_existing(self._config.catalog)) as catalog:
                    return catalog.view().caught_up_at > since
            except UnavailableError:
                return False

        wait_until(served, "every partition to be served again", 120)
        self.recoveries[cause].append(time.time() - since)
