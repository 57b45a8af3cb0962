"""The invariants that bind the controllers of one catalog, judged after each step by what they send."""

from bisect import bisect_left
from collections import defaultdict
from copy import deepcopy
from math import inf
from typing import NamedTuple

from controller.core.core import VIEW_SECONDS
from controller.core.ports import Changes, Settings
from controller.core.state import decode_progress, decode_record
from tests.simulator.timeline import require


class Step(NamedTuple):
    controller: str
    claim: dict[int, int]
    settings: Settings
    computed_at: float
    asked_at: dict[int, float]  # when Kafka last answered, by partition
    acks: list
    changes: Changes


class CatalogChecks:
    """Remembers what the catalog should know, so it is lost and restored together with the catalog."""

    def __init__(self, world):
        self._world = world
        self._time = world.time
        self.unanswered = {}  # the command and its partition, by site and name
        self.dead_letters = []
        self.recovered = []  # the events with which a recovery began this catalog
        self.sites_ahead = set()  # those that have obeyed commands which this catalog has forgotten
        self._claims = defaultdict(int)
        self._owners = {}
        self._offsets = defaultdict(int)
        self._commands = {}
        self._seqs = defaultdict(int)
        self._confirmed = defaultdict(dict)  # the version, by name and site
        self._drops = []  # the time of each

    def copy(self):
        return deepcopy(self, {id(self._world): self._world, id(self._time): self._time})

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
        for site, store in changes.bound.items():
            self._world.safety.bound(site, store)
        for site, ack in step.acks:
            self._hear(step, site, ack)

        sent = [(c, site, part) for (site, part), commands in changes.commands.items() for c in commands]
        for command, site, partition in sorted(sent, key=lambda item: item[0].seq):
            self._check_may_send(step, command, partition)
            require(site not in self.sites_ahead, "restored", f"an outdated catalog commands {site}")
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
            rule = step.settings.terms.rule_for(name)
            if rule is not None and site not in rule.sites:
                self._world.barred.add((site, name))
                require(not command.trash_seconds, "barred site", f"goes to the trash at {site}", name)
            self._check_drop_cap(step)
        self.unanswered[site, name] = (command, partition)
        self._world.safety.issued.append((self._time.now(), site, command))
        self._check_site_caps(step, site, command)

    def _check_drop(self, site, command):
        name, lost = command.object, self._world.controls.lost
        if command.deleted:
            deletes = [change.time for change in self._world.users.history[name] if change.content is None]
            log = self._world.store_log
            logged = [echo for echo in log.echoes if echo.object == name and echo.op == "delete"]
            deletes += [echo.time for echo in logged if log.may_stand_for_user(echo)]
            require(command.deleted_at in deletes, "echo", f"is erased at {site} for no user's delete", name)
        else:
            backed = sum(self._confirmed[name].get(w.site) == w.version for w in command.witnesses)
            require(
                backed >= command.min_copies,
                "last copy",
                f"is dropped at {site} with too few confirmed elsewhere",
                name,
            )
        states = self._world.catalog.partitions() if self._world.settings.terms.rules else ()
        lost = {*lost, *(site for state in states if state.progress for site in state.progress.unreachable)}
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
