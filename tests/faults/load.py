"""Users who know what each object may hold."""

import http.client
import json
import random
import threading
import time

import confluent_kafka

from tests.system.deployment import CLIENT_TOKEN, content, event
from tests.system.deployment import http as request

OBJECTS, WRITERS = 120, 4
LOOKS = 20


class Load:
    """Each object has one writer, so its last acknowledged change must survive, or a later unanswered one."""

    def __init__(self, live, seed):
        self._live, self._seed = live, seed
        self._stop = threading.Event()
        self.names = [f"dir{index % 7}/o{index}" for index in range(OBJECTS)]
        self.allowed = {}  # by object: its possible bytes, with None for deleted
        self.lost = set()
        self.requests = self.wrong_reads = 0
        self._written = {name: [] for name in self.names}
        self._threads = [threading.Thread(target=self._use, args=[n], daemon=True) for n in range(WRITERS)]
        self._threads.append(threading.Thread(target=self._publish_reads, daemon=True))

    def start(self):
        for index, name in enumerate(self.names):
            self._change(self._live.sites[index % 3], name, delete=False)
        self._live.wait_for_events(OBJECTS)
        for thread in self._threads:
            thread.start()

    def stop(self):
        self._stop.set()
        for thread in self._threads:
            thread.join()

    def is_lost(self, name):
        """Looks several times, since a copy may move between two looks."""
        for _ in range(LOOKS):
            if None in self.allowed[name] or any(
                self._stored(s, name) in self.allowed[name] for s in self._live.sites
            ):
                return False
            time.sleep(0.01)
        return True

    def _stored(self, site, name):
        try:
            return (self._live.folder / site / name).read_bytes()
        except FileNotFoundError:
            return b""

    def _use(self, number):
        draw, names = random.Random(f"{self._seed} {number}"), self.names[number::WRITERS]
        while not self._stop.wait(0.04):
            name, site, chance = draw.choice(names), draw.choice(self._live.sites), draw.random()
            if self.is_lost(name):  # before a new write can hide it
                self.lost.add(name)
            if chance < 0.2:
                self._change(site, name, delete=chance < 0.03)
            else:
                status, data = self._request(site, name, "GET")
                self.wrong_reads += status == 200 and data not in self._written[name]

    def _change(self, site, name, delete):
        data = None
        if not delete:
            count = len(self._written[name])
            data = content(f"{name} {count}", 20_000 + count)
            self._written[name].append(data)
        status, _ = self._request(site, name, "DELETE" if delete else "PUT", data)
        answered = status is not None and status < 300
        self.allowed[name] = [data] if answered else [*self.allowed.get(name, [None]), data]

    def _request(self, site, name, method, data=None):
        self.requests += 1
        url = f"{self._live.url(site)}/objects/{name}"
        try:
            return request(url, method, data, {"Authorization": f"Bearer {CLIENT_TOKEN}"})
        except http.client.HTTPException:  # the agent died in mid-answer
            return None, b""

    def _publish_reads(self):
        """librdkafka picks other partitions than the agents do, so these reads must be forwarded."""
        options = {
            "bootstrap.servers": self._live.kafka.bootstrap,
            "log_level": 0,
            "reconnect.backoff.max.ms": 500,
        }
        producer, draw = confluent_kafka.Producer(options), random.Random(self._seed)
        while not self._stop.wait(0.02):
            read = event(draw.choice(self.names), draw.choice(self._live.sites), 20_000)
            producer.produce(self._live.topic, json.dumps(read), read["object"])
            producer.poll(0)
        producer.flush(60)
