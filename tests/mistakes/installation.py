"""A deployment as its operator and its clients see it: through the command line, HTTP and the stores."""

import os
import time
from pathlib import Path
from urllib.parse import quote

from tests.servers.process import wait_until
from tests.system.deployment import CLIENT_TOKEN, Deployment, http, scrape

AUTHORIZED = {"Authorization": f"Bearer {CLIENT_TOKEN}"}
# At this price no copy expires during a test, so only a read, a change or a drain moves one.
LASTING_COPIES = {"transfer": 3600}
PATIENCE_SECONDS = 30
# Long enough for a command that should not be sent to be sent, resent and carried out.
HARM_SECONDS = 3


def comes_true(condition, seconds=PATIENCE_SECONDS):
    try:
        wait_until(condition, "", seconds)
    except TimeoutError:
        return False
    return True


def assert_becomes(look, expected):
    """Like waiting for it, but a failure shows what was there instead."""
    if not comes_true(lambda: look() == expected):
        assert look() == expected


def assert_stays(look, expected, seconds=HARM_SECONDS):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        assert look() == expected
        time.sleep(0.1)


def with_clock(environment, clock_file):
    """The environment for a process whose clock is ahead by the seconds in that file."""
    path = f"{Path(__file__).with_name('skewed_clock')}{os.pathsep}{environment['PYTHONPATH']}"
    return environment | {"PYTHONPATH": path, "TEST_CLOCK_FILE": clock_file}


class Installation(Deployment):
    """Never opens the catalog itself, so the code that runs may be another release's."""

    def __init__(self, dynrep, folder, kafka, mosquitto, /, **sections):
        agent = {"client_token": CLIENT_TOKEN, "miss_wait_seconds": 0.3} | sections.pop("agent", {})
        sections = {"prices": LASTING_COPIES, "agent": agent} | sections
        super().__init__(dynrep, folder, kafka, mosquitto, **sections)
        self.agents = {}
        self.controller = None
        self._clocks = {}

    def start(self):
        """Starts whatever is not running, and waits until all of it works."""
        for site in self.sites:
            if site not in self.agents:
                self.agents[site] = self.launch_agent(site)
        if self.controller is None:
            self.controller = self.start_controller(ready=False)
        self.wait_until_ready()
        for site in self.sites:
            wait_until(lambda site=site: self.health(site) == 200, f"the agent of {site} to be healthy")
            wait_until(lambda site=site: self.metric("site_online", site), f"{site} to be online")
        return self

    def wait_until_ready(self):
        wait_until(lambda: self.probe(self.controller, "readyz") == 200, "the controller to be ready")

    def launch_agent(self, site):
        env = self.environment
        if site in self._clocks:
            env = with_clock(env, self._clocks[site])
        return self.dynrep.start("agent", "--config", self.path, "--site", site, env=env)

    def set_clock(self, site, ahead_seconds):
        """The first call for a site must come before its agent starts."""
        self._clocks[site] = self.folder / f"{site}.clock"
        draft = self.folder / "draft.clock"
        draft.write_text(str(ahead_seconds))
        draft.replace(self._clocks[site])

    def start_agent(self, site):
        self.agents |= self.start_agents(site)

    def stop_agent(self, site):
        assert self.agents.pop(site).stop() == 0

    def stop_controller(self):
        controller = self.controller
        self.controller = None
        assert controller.stop() == 0

    def stop(self):
        if self.controller is not None:
            self.stop_controller()
        for site in list(self.agents):
            self.stop_agent(site)

    def succeed(self, name, *args, input=None):
        done = self.command(name, *args, input=input)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def status(self):
        return self.json("status")

    def metric(self, name, *labels):
        return scrape(self.controller.port).get((f"dynrep_{name}", *labels), 0)

    def wait_for_events(self, count):
        wait_until(lambda: self.metric("events_total") >= count, f"{count} events to be applied")

    def wait_for_copies(self, **copies):
        """Waits until each site has confirmed just this many copies, and no command is pending."""

        def at_rest():
            metrics = scrape(self.controller.port)
            return all(
                metrics.get(("dynrep_confirmed_copies", site)) == copies.get(site, 0)
                and metrics.get(("dynrep_unacknowledged_commands", site)) == 0
                for site in self.sites
            )

        wait_until(at_rest, f"the confirmed copies to be {copies}")

    def request(self, site, name, method="GET", data=None):
        return http(f"{self.url(site)}/objects/{quote(name)}", method, data, AUTHORIZED)

    def write(self, site, name, data):
        status, body = self.request(site, name, "PUT", data)
        assert status == 200, body

    def delete(self, site, name):
        status, body = self.request(site, name, "DELETE")
        assert status == 204, body

    def read(self, site, name):
        """The bytes, None for a 404, or else the status."""
        status, body = self.request(site, name)
        return {200: body, 404: None}.get(status, f"status {status}")

    def copy_to(self, site, name):
        for writer in self.agents:  # a read that overtakes the write would make no copy
            self.wait_for_outbox(writer)
        self.read(site, name)
        wait_until(lambda: (site, name) in self.files(), f"a copy of {name} at {site}")

    def stored(self):
        """Each object's different contents, wherever they are."""
        contents = {}
        for (_, name), data in self.files().items():
            contents.setdefault(name, set()).add(data)
        return contents

    def assert_holds(self, objects):
        """The stores come to hold just these bytes, and every endpoint gives them. None means deleted."""
        assert_becomes(self.stored, {name: {data} for name, data in objects.items() if data is not None})
        for site in self.sites:
            assert {name: self.read(site, name) for name in objects} == objects, f"read at {site}"

    def assert_verifies(self):
        if not comes_true(lambda: self.command("verify").returncode == 0):
            self.succeed("verify")

    def lose_catalog(self):
        for path in self.folder.glob("dynrep*.db*"):
            path.unlink()

    def use_new_topic(self, partitions=2):
        self.topic = self.kafka.create_topic(partitions)
        self.configure(kafka={"topic": self.topic, "group": self.topic})

    def restart_and_follow_advice(self):
        """Starts a controller, and recovers if its log says to. Returns whether it did say so."""
        if self.controller is None:
            self.controller = self.start_controller(ready=False)
        if not comes_true(lambda: "dynrep recover" in self.controller.output()):
            return False
        assert self.probe(self.controller, "readyz") == 503
        self.stop_controller()
        self.succeed("recover", "--yes")
        self.start()
        return True
