"""The invariants, judged after each step by the bytes in the stores and the messages on the wire."""

from bisect import bisect_left
from collections import defaultdict
from math import inf
from typing import NamedTuple

from controller.core.core import VIEW_SECONDS
from controller.core.ports import Changes, Settings
from controller.core.state import decode_progress, decode_record
from tests.agent.fakes import sha
from tests.simulator.timeline import ViolationError
from tests.simulator.users import ROT


class Step(NamedTuple):
    controller: str
    claim: dict[int, int]
    settings: Settings
    computed_at: float
    asked_at: dict[int, float]  # when Kafka last answered, by partition
    acks: list
    changes: Changes


def require(condition, rule, detail, name=None):
    if not condition:
        raise ViolationError(rule, detail if name is None else f"<{name}> {detail}", name)


class Safety:
    def __init__(self, world):
        self._world, self._time = world, world.time
        self.issued = []  # the time, site and command of each, without resends
        self.unanswered = {}  # the command and its partition, by site and name
        self.dead_letters = []
        self._claims = defaultdict(int)
        self._owners, self._offsets = {}, defaultdict(int)
        self._commands, self._seqs = {}, defaultdict(int)
        self._confirmed = defaultdict(dict)  # the version, by name and site
        self._drops = []  # the time of each
        self._contents = defaultdict(lambda: [None])  # all that a site has held under a name
        self._arrivals, self._obeyed = {}, defaultdict(int)

    # The stores

    def look(self, site, name):
        agents, truth = self._world.agents, self._world.users.truth(name)
        self._contents[site, name].append(agents[site].store.content(name))
        if truth is not None and all(agent.store.content(name) != truth for agent in agents.values()):
            # A repair may take a write for damage. It must come back, which the end of the run checks.
            aside = [kept[:2] for agent in agents.values() for kept in agent.store.aside.values()]
            require((name, truth) in aside, "object lost", f"no site holds {truth}", name)

    def agent_acted(self, site, action, command):
        name = command.object
        before = self._contents[site, name][-1]
        self._time.happened(action, site, before or "", "for", command)
        require(command.seq >= self._obeyed[site, name], "stale command", f"{site} obeyed one", name)
        self._obeyed[site, name] = command.seq
        if action == "removed":
            # The bytes may have rotted since the agent checked them.
            written = next(c for c in reversed(self._contents[site, name]) if not (c or b"").startswith(ROT))
            named = command.command == "drop" and command.checksum in (sha(before), sha(written or b""))
            require(named, "other bytes", f"{site} deleted bytes that the command does not name", name)
        elif action != "was_set_aside":
            require(before is None, "other bytes", f"{site} replaced {before}", name)
        self.look(site, name)

    def received(self, site, command):
        since = len(self._contents[site, command.object]) - 1
        self._arrivals.setdefault((site, command.object, command.seq), since)

    def answered(self, site, ack):
        name = ack.object
        if ack.outcome in ("held", "dropped"):
            self._obeyed[site, name] = max(self._obeyed[site, name], ack.seq)
        if ack.outcome == "held":
            contents = self._contents[site, name][self._arrivals[site, name, ack.seq] :]
            real = any(content is not None and sha(content) == ack.checksum for content in contents)
            require(real, "false ack", f"{site} confirmed bytes that it did not hold", name)

    def published(self, event):
        changes = self._world.users.history.get(event.object, [])
        made = event.op == "import" or any((c.time, c.site) == (event.time, event.site) for c in changes)
        require(made, "own demand", f"{event.site} announced a {event.op} that no user made", event.object)

    # The controllers

    def claimed(self, partitions):
        for partition in partitions:
            self._claims[partition] += 1
        return {partition: self._claims[partition] for partition in partitions}

    def stepped(self, step):
        """The step is committed, if it has anything to commit, and its commands are free to leave."""
        changes = step.changes
        if changes.needs_commit:
            self.check_owner(step)
        self.dead_letters += changes.dead_letters
        for row in changes.partitions:
            self._offsets[row.partition] = decode_progress(row.progress).offset
        for name, partition, _ in changes.objects:
            require(self._owners.setdefault(name, partition) == partition, "two owners", "has moved", name)
        for (name,) in changes.forgotten:
            self._time.happened("forgotten", step.controller, f"<{name}>")
            self._owners.pop(name, None)
        for site, ack in step.acks:
            self._hear(step, site, ack)

        sent = [(c, site, part) for (site, part), commands in changes.commands.items() for c in commands]
        for command, site, partition in sorted(sent, key=lambda item: item[0].seq):
            self._check_may_send(step, command, partition)
            if command.command == "transfer" and not command.create:
                continue
            known = self._commands.get((command.object, command.seq))
            if known is None:
                self._issue(step, site, command, partition)
            else:
                self._time.counts["resend"] += 1
                require(known == (site, command), "sequence", "two commands share a number", command.object)

    def check_owner(self, step):
        current = all(self._claims[partition] == claim for partition, claim in step.claim.items())
        require(current, "fence", f"{step.controller} committed as a former owner")

    def _hear(self, step, site, ack):
        command, partition = self.unanswered.get((site, ack.object), (None, None))
        if command is not None and command.seq == ack.seq and partition in step.claim:
            self._time.note(step.controller, f"hears from {site}:", ack)
            del self.unanswered[site, ack.object]
            if ack.outcome in ("held", "rewritten"):
                self._confirmed[ack.object][site] = ack.version

    def _check_may_send(self, step, command, partition):
        name, world = command.object, self._world
        paused = world.pause_throughout(step.computed_at - VIEW_SECONDS, step.computed_at)
        require(paused != "all", "paused", f"a {command.command} was sent", name)
        if command.command == "drop":
            require(paused is None, "paused", "a drop was sent", name)
            due = step.computed_at - step.settings.run.max_lag_seconds - 1e-3
            require(step.asked_at.get(partition, -inf) >= due, "behind", "dropped with Kafka silent", name)
            end = bisect_left(world.topic.logs[partition], due, key=lambda message: message.at)
            require(self._offsets[partition] >= end, "behind", "dropped with old events unread", name)

    def _issue(self, step, site, command, partition):
        name = command.object
        self._time.happened(f"command_{command.command}", step.controller, f"to {site}:", command)
        stored = [decode_record(row[2]) for row in self._world.catalog.objects([name]) if row[2]]
        committed = stored and site in stored[0].holdings and stored[0].holdings[site].command == command
        require(committed, "uncommitted", "a command is not in the catalog", name)
        require(command.seq > self._seqs[name], "sequence", "a number went back", name)
        self._seqs[name], self._commands[name, command.seq] = command.seq, (site, command)
        self._confirmed[name].pop(site, None)
        if command.command == "drop":
            self._check_drop(site, command)
            self._check_drop_cap(step)
        self.unanswered[site, name] = (command, partition)
        self.issued.append((self._time.now(), site, command))
        self._check_site_caps(step, site, command)

    def _check_drop(self, site, command):
        name, lost = command.object, self._world.controls.lost
        if command.deleted:
            deleted = any(change.content is None for change in self._world.users.history[name])
            require(deleted, "last copy", f"is dropped at {site} as deleted, and never was", name)
        else:
            backed = any(self._confirmed[name].get(w.site) == w.version for w in command.witnesses)
            require(backed, "last copy", f"is dropped at {site} with no confirmed copy elsewhere", name)
        for (target, other), (transfer, _) in self.unanswered.items():
            feeds = other == name and transfer.source == site and target not in lost
            require(not feeds, "source dropped", f"is dropped at {site} during a transfer to {target}", name)

    def _check_drop_cap(self, step):
        self._drops.append(step.computed_at)
        if (cap := step.settings.run.max_drops_per_minute) is not None:
            recent = sum(at > step.computed_at - 60 for at in self._drops)
            require(recent <= cap, "drop cap", f"{recent} drops in a minute")

    def _check_site_caps(self, step, site, command):
        run = step.settings.run
        flying = [c for (to, _), (c, part) in self.unanswered.items() if to == site and part in step.claim]
        require(len(flying) <= run.max_site_commands, "site cap", f"{len(flying)} commands at {site}")
        sizes = [c.size for c in flying if c.command == "transfer" and c.size]
        if command.command == "transfer" and command.size and len(sizes) > 1:
            require(sum(sizes) <= run.max_site_bytes, "site cap", f"{sum(sizes)} bytes on the way to {site}")
