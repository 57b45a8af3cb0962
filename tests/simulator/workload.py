"""A seed's users. They keep to what `users.py` assumes, and to nothing else."""

from msgspec.structs import replace

from tests.simulator.world import HOMES, SITES

MAX_SKEW_SECONDS = 0.2
BAD_MESSAGES = [
    "",
    "not json",
    '{"time": 1, "object": "a"}',
    '{"time": 1, "object": "a", "site": "mars", "size": 1}',
    '{"time": 1, "object": "a", "site": "us", "size": -1, "op": "write"}',
    '{"time": 9e10, "object": "a", "site": "us", "op": "delete"}',
]


class Workload:
    def __init__(self, world):
        self._world, self._users, self._time, self._random = world, world.users, world.time, world.time.random
        self._names = "abcde"[: self._random.choice([1, 2, 3, 5])]
        self._sizes = self._random.choice([[8], [8, 9, 15], [0, 8]])
        self._versioned = self._random.choice([0, 0.5, 1])
        self._unseen = set()
        # Whether users change the stores straight. Only an agent can outdo a time from a fast clock.
        self.is_direct = not world.has_skew and self._random.random() < 0.85
        self._ranged_share = self._random.choice([0, 0.5])

    def schedule(self, seconds):
        random = self._random
        for name in self._names:
            written = self._write_store if self.is_direct else self._begin_by_import
            random.choice([self._begin_at_origin, self._begin_by_import, written])(name)
        # Races need several things to happen to one object at about the same time.
        burstiness, pace, name = random.choice([0, 0.6, 0.85]), random.choice([1, 10]), None
        weights = {
            self._read: 10,
            self._write_store: random.choice([0, 1, 4]) * self.is_direct,
            self._write_agent: random.choice([0, 1, 4]),
            self._delete_store: random.choice([0, 0.5, 1.5]) * self.is_direct,
            self._delete_agent: random.choice([0, 0.5, 1.5]),
            self._undelete: 1.5 if self._world.settings.trash_seconds else 0,
            self._import_again: random.choice([0, 0.5]),
            self._damage: random.choice([0, 1, 4]),
            self._send_junk: 0.7,
        }
        for action in random.choices(list(weights), list(weights.values()), k=random.randint(15, 45)):
            if name is None or random.random() >= burstiness:
                at, name = random.uniform(0, seconds), random.choice(self._names)
            at = min(at + random.expovariate(pace), seconds - random.uniform(0.01, 1))
            self._time.later(at, action, name)

    def _send(self, event, within_seconds):
        random, time = self._random, self._time
        late = random.random() < 0.4
        time.counts["late_event"] += late
        self._world.topic.produce_later(random.uniform(0, within_seconds) if late else 0, event)
        if random.random() < 0.15:
            time.counts["repeated_event"] += 1
            self._world.topic.produce_later(random.uniform(0, random.choice([0.1, 15])), event)

    def _begin_at_origin(self, name):
        origin = self._world.settings.terms.origin
        self._users.place(name, origin, size=self._random.choice(self._sizes))
        self._unseen.add(name)
        self._read(name, self._random.choice(HOMES))

    def _begin_by_import(self, name):
        sites = self._random.sample(HOMES, self._random.randint(1, 2))
        self._users.place(name, *sites, size=self._random.choice(self._sizes))
        self._unseen.add(name)
        for site in sites:
            self._time.counts["import"] += 1
            self._world.topic.produce(self._users.import_event(name, site), 0)

    def _is_known(self, name):
        """Whether the events that introduce an earlier object have been applied."""
        if name in self._unseen:
            placed = {change.site for change in self._users.history[name]}
            told = {site for _, site, command in self._world.safety.issued if command.object == name}
            if placed <= told:
                self._unseen.remove(name)
        return name not in self._unseen

    def _read(self, name, site=None):
        if site is None and not self._is_known(name):
            return
        event = self._users.event("read", name, site or self._random.choice(SITES))
        if self._random.random() < 0.05:  # the reader's clock is fast
            event = replace(event, time=event.time + self._random.uniform(0, 3))
        if self._random.random() < self._ranged_share:
            self._time.counts["ranged_read"] += 1
            event = replace(event, sent=self._random.randint(0, event.size))
        self._send(event, 10)

    def _import_again(self, name):
        sites = [site for site in self._world.contents(name) if site in HOMES]
        if sites and self._is_known(name):
            site = self._random.choice(sites)
            self._time.counts["import"] += 1
            self._send(self._users.import_event(name, site), 10)

    def _undelete(self, name):
        if self._is_known(name):
            self._world.operator.undelete(name)

    def _content(self, name):
        truth = self._users.truth(name)
        if truth is not None and self._random.random() < 0.15:
            return truth
        return self._users.fresh_content(self._random.choice(self._sizes))

    def _change_store(self, name, content):
        site = self._random.choice(HOMES)
        if self._is_known(name) and self._users.may_change_store(name, site):
            version = self._world.sites.unique() if self._random.random() < self._versioned else None
            event = self._users.change_store(name, site, content, version)
            if self._is_logged(event):
                self._time.counts[f"logged_{event.op}"] += 1
                event = replace(event, via="log")
            self._send(event, self._world.settings.run.lateness_seconds - 2 * MAX_SKEW_SECONDS)

    def _is_logged(self, event):
        """A logged delete may be missed where an agent has removed the object too, so none is made there."""
        sent = [
            c for _, site, c in self._world.safety.issued if (c.object, site) == (event.object, event.site)
        ]
        is_touched = any(command.command != "create" for command in sent)
        return self._world.store_log.tells_of_users and (event.op == "write" or not is_touched)

    def _change_by_agent(self, name, content):
        if self._is_known(name):
            self._world.agents[self._random.choice(HOMES)].change(name, content)

    def _write_store(self, name):
        self._change_store(name, self._content(name))

    def _delete_store(self, name):
        self._change_store(name, None)

    def _write_agent(self, name):
        self._change_by_agent(name, self._content(name))

    def _delete_agent(self, name):
        self._change_by_agent(name, None)

    def _damage(self, name):
        if sites := [site for site in SITES if self._users.may_damage(name, site)]:
            site = self._random.choice(sites)
            rots = self._users.may_rot(name, site) and self._random.random() < 0.5
            if rots:
                self._users.rot(name, site)
            elif not self._world.store_log.is_fed:  # or else the log would show it, as a user's delete
                self._users.vanish(name, site)

    def _send_junk(self, _):
        topic, text = self._world.topic, self._random.choice([*BAD_MESSAGES, None, None])
        self._time.happened("transaction_marker" if text is None else "malformed_event", "topic")
        topic.append(self._random.randrange(len(topic.logs)), text)
