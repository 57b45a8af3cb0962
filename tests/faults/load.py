"""Users who know what each object may hold, and judge every answer by that."""

import http.client
import json
import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from urllib.parse import urlsplit

import confluent_kafka

from tests.faults.history import Change, History, Read
from tests.s3.clients import signed_headers
from tests.servers.process import wait_until
from tests.system.deployment import CLIENT_TOKEN, content, event

BUCKET = "trial"
PROTOCOLS = ("objects", "s3")
OBJECTS = 120
WRITERS = 4
LOOKS = 20
FINAL_READERS = 12
PEER_GRACE_SECONDS = 1.0  # docs/endpoint.md: how long a miss waits for the slower sites

# In place of a status: nothing listened, so nothing can have changed; or the answer never came whole.
REFUSED = "refused"
CUT = "cut"
NO_VERDICT = (REFUSED, CUT, 503)


class Load:
    """Each object has one writer, so its last acknowledged change must survive, or a later unanswered one.

    Each request goes to `/objects/KEY` or to the S3 API, by chance.
    """

    def __init__(self, live, s3_urls, outages, seed):
        self._live = live
        self._s3_urls = s3_urls
        self.s3_answers = []  # the status of each
        self._outages = outages
        self._seed = seed
        self._stop = threading.Event()
        self._pool = ThreadPoolExecutor(WRITERS + 1)
        self._runs = []
        self._answers = []
        self.histories = {f"dir{index % 7}/o{index}": History() for index in range(OBJECTS)}
        self._rule_for = live.config().terms().rule_for
        self.lost_site = None
        self.lost = set()
        self.at_barred_sites = set()
        self.failed_reads = []  # a sentence about each that failed with no site down but the lost one
        self.wrong_reads = []  # a sentence about each

    @property
    def answers(self):
        """How many requests ended in each way."""
        return Counter(self._answers)

    @property
    def sites(self):
        return [site for site in self._live.sites if site != self.lost_site]

    def start(self):
        for index, name in enumerate(self.histories):
            self._change(self._live.sites[index % 3], PROTOCOLS[index % 2], name, delete=False)
        assert self.answers == {"acknowledged": OBJECTS}, self.answers
        self._live.wait_for_events(OBJECTS)
        self._runs = [self._pool.submit(self._use, number) for number in range(WRITERS)]
        self._runs.append(self._pool.submit(self._publish_reads))

    def stop(self):
        self._stop.set()
        self._pool.shutdown()
        for run in self._runs:
            run.result()

    def is_lost(self, name):
        """Looks several times, since a copy may move between two looks."""
        current = self.histories[name].current()
        if None in current:
            return False
        for _ in range(LOOKS):
            if any(self._stored(site, name) in current for site in self._live.sites):
                return False
            time.sleep(0.01)
        return True

    def has_enough_copies(self, name):
        current = self.histories[name].current()
        copies = sum(self._stored(site, name) in current for site in self.sites)
        return None in current or copies >= self._rule_for(name).min_copies

    def read_everything(self):
        """Reads every object through every endpoint. Returns a sentence about each object that is wrong."""
        with ThreadPoolExecutor(FINAL_READERS) as pool:
            return [fault for fault in pool.map(self._read_everywhere, self.histories) if fault]

    def _read_everywhere(self, name):
        history = self.histories[name]
        try:
            found = {
                f"{site} by {protocol}": self._read_at_rest(site, protocol, name)
                for site in self.sites
                for protocol in PROTOCOLS
            }
        except TimeoutError as error:
            return f"{name}: {error}"
        if fault := history.fault_in_final(found):
            given = {site: history.describe(data) for site, data in found.items()}
            return f"{name}: {fault}: {given}, after {history}"
        return None

    def _read_at_rest(self, site, protocol, name):
        def answered():
            status, data = self._request(site, protocol, name, "GET")
            return (status, data) if status in (200, 404) else None

        status, data = wait_until(answered, f"a 200 or 404 from {site}", 10)
        return data if status == 200 else None

    def _stored(self, site, name):
        try:
            return (self._live.folder / site / name).read_bytes()
        except FileNotFoundError:
            return b""

    def _use(self, number):
        draw = random.Random(f"{self._seed} {number}")
        names = list(self.histories)[number::WRITERS]
        while not self._stop.wait(0.04):
            name = draw.choice(names)
            site = draw.choice(self.sites)
            protocol = draw.choice(PROTOCOLS)
            chance = draw.random()
            if self.is_lost(name):  # before a new write can hide it
                self.lost.add(name)
            if (rule := self._rule_for(name)) is not None:
                barred = set(self.sites) - set(rule.sites)
                self.at_barred_sites.update(name for other in barred if self._stored(other, name))
            if chance < 0.2:
                self._change(site, protocol, name, delete=chance < 0.03)
            else:
                self._read(site, protocol, name)

    def _change(self, site, protocol, name, delete):
        changes = self.histories[name].changes
        data = None if delete else content(f"{name} {len(changes)}", 20_000 + len(changes))
        status, _ = self._request(site, protocol, name, "DELETE" if delete else "PUT", data)
        if status == REFUSED:
            self._answers.append("unavailable")
            return
        acknowledged = status in (200, 204)
        changes.append(Change(site, data, acknowledged))
        self._answers.append("acknowledged" if acknowledged else "in_doubt")

    def _read(self, site, protocol, name):
        history = self.histories[name]
        stored_before = self._stored(site, name)
        began_at = time.monotonic()
        status, body = self._request(site, protocol, name, "GET")
        ended_at = time.monotonic()
        if status in NO_VERDICT:
            others_down = self._outages.sites_down(began_at, ended_at)
            if self.lost_site not in (None, site) and not others_down and self._was_whole(name):
                self.failed_reads.append(f"{name} at {site} by {protocol}: {status} {body}, after {history}")
            self._answers.append("unavailable")
            return
        if status not in (200, 404):
            self.wrong_reads.append(f"{name} at {site} by {protocol}: status {status}")
            return

        silent = self._outages.sites_down(began_at, ended_at)
        if ended_at - began_at >= PEER_GRACE_SECONDS:
            silent = frozenset(self._live.sites)
        data = body if status == 200 else None
        read = Read(site, data, data in (stored_before, self._stored(site, name)), silent)
        if fault := history.fault_in(read):
            self.wrong_reads.append(
                f"{name} at {site} by {protocol}: {fault}: {history.describe(data)}, after {history}."
                f" Down: {sorted(silent)}"
            )
        else:
            self._answers.append("current" if data in history.current() else "stale_as_documented")

    def _was_whole(self, name):
        """Not while a write is in doubt: an agent that was killed may have yet to finish it."""
        return self.histories[name].changes[-1].acknowledged

    def _request(self, site, protocol, name, method, data=None):
        if protocol == "s3":
            url = f"{self._s3_urls[site]}/{BUCKET}/{name}"
            headers = signed_headers(method, url)
        else:
            url = f"{self._live.url(site)}/objects/{name}"
            headers = {"Authorization": f"Bearer {CLIENT_TOKEN}"}
        target = urlsplit(url)
        with closing(http.client.HTTPConnection(target.netloc, timeout=60)) as connection:
            try:
                connection.request(method, target.path, data, headers)
                response = connection.getresponse()
                if protocol == "s3":
                    self.s3_answers.append(response.status)
                return response.status, response.read()
            except ConnectionRefusedError:
                return REFUSED, b""
            except (OSError, http.client.HTTPException):
                return CUT, b""

    def _publish_reads(self):
        """librdkafka picks other partitions than the agents do, so these reads must be forwarded."""
        options = {
            "bootstrap.servers": self._live.kafka.bootstrap,
            "log_level": 0,
            "reconnect.backoff.max.ms": 500,
        }
        producer = confluent_kafka.Producer(options)
        draw = random.Random(self._seed)
        names = list(self.histories)
        while not self._stop.wait(0.02):
            read = event(draw.choice(names), draw.choice(self._live.sites), 20_000)
            producer.produce(self._live.topic, json.dumps(read), read["object"])
            producer.poll(0)
        producer.flush(60)
