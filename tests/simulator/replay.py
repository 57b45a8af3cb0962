"""The bill again, from the topic and the journal alone. It shares only the policies with the controller."""

from collections import Counter
from math import inf, isclose

from msgspec.structs import replace

from controller.core.core import EARLY_SECONDS
from controller.core.state import terms_from_json
from offline_audit import journal
from policies.ledger import Ledger
from policies.lifecycle import judge
from policies.placer import Placer
from tests.simulator.timeline import require


class Replay:
    """One partition. Expiries fire eagerly, and costs are summed from the decisions."""

    def __init__(self, number, log, entries):
        self.number, self._log = number, log
        self.lives, self.copies = {}, {}
        self.applied = Counter()
        self.revived = set()  # deleted objects that the rules of `judge` let live
        self.clock, self.storage, self.transfer = -inf, 0.0, 0.0
        self.changes = []  # the events that ended a version
        self.first_offset = 0
        self._offset, self._placer, self._paid_to = 0, None, {}
        for entry in entries:
            self.read_to(entry.offset)
            self._follow(entry)

    def read_to(self, offset):
        require(offset >= self._offset, "ledger", f"the journal of partition {self.number} goes back")
        for message in self._log[self._offset : offset]:
            if message.body is not None:
                require(message.event, "ledger", f"{message.body} was not rejected")
                self._apply(message.event)
        self._offset = offset

    def _follow(self, entry):
        match entry:
            case journal.Skip():
                self._offset += 1
            case journal.Gap():
                self._offset = self.first_offset = entry.resume
            case journal.Clock():
                self.clock = max(self.clock, entry.time)
            case journal.Forwarded():
                self._apply(entry.event, entry.at)
            case journal.Checkpoint():
                self.compare(entry.time, entry.storage, entry.transfer, entry.events)
            case journal.Baseline():
                self._change_terms(terms_from_json(entry.terms), entry.time)
            case journal.Amendment():
                learnt = self._placer.policy.save()
                self._placer = Placer(terms_from_json(entry.terms), self._placer.ledger, self._decided)
                self._placer.policy.restore(learnt)

    def _apply(self, event, at=None):
        name, life = event.object, self.lives.get(event.object)
        self.applied[event] += 1
        self.clock = max(self.clock, event.time if at is None else at)
        verdict, self.lives[name] = judge(life, event, self.clock, self._placer.terms.tombstone_seconds)
        self.copies[name] = self._placer.apply(self.copies.get(name), verdict, event, self.clock)
        if verdict in ("write", "delete") and life and not life.deleted:
            self.changes.append(event)
        if verdict == "superseded" and event.op == "delete" and not life.changes:
            self.revived.add(name)

    def _live(self):
        return [(name, copies) for name, copies in self.copies.items() if copies is not None]

    def _decided(self, decision):
        key = (decision.object, decision.site, decision.size)
        if decision.command == "create":
            self._paid_to[key] = decision.time
        elif decision.command == "drop":
            self._pay(key, decision.time)
            del self._paid_to[key]
        else:
            self.transfer += decision.cost

    def _pay(self, key, time):
        _, site, size = key
        self.storage += self._placer.prices.rate[site] * size * (time - self._paid_to[key])
        self._paid_to[key] = time

    def _advance(self, time):
        require(time >= self.clock, "ledger", f"the clock of partition {self.number} goes back")
        self.clock = time
        for name, copies in self._live():
            self._placer.expire(name, copies, time)
        for key in self._paid_to:
            self._pay(key, time)

    def _change_terms(self, terms, time):
        old = self._placer
        if time is not None:
            self._advance(time)
        for name, copies in self._live():
            old.evacuate(name, copies, time, set(old.prices.sites) - set(terms.prices.sites), terms)
        self._placer = Placer(terms, old.ledger if old else Ledger(), self._decided)
        for name, copies in self._live():
            self._placer.inherit(name, copies, time)

    def compare(self, time, storage, transfer, events):
        self._advance(time)
        booked, replayed = (storage, transfer, events), (self.storage, self.transfer, self.applied.total())
        same = all(isclose(a, b, rel_tol=1e-7, abs_tol=1e-4) for a, b in zip(booked, replayed, strict=True))
        require(same, "ledger", f"partition {self.number} booked {booked}, and a replay gives {replayed}")


def replay_all(world):
    """Checks every checkpoint, the final ledger, and that each record is counted or rejected once."""
    replays, logs = [], world.topic.logs
    for state in world.catalog.partitions():
        progress, number = state.progress, state.partition
        entries = [entry for _, batch in world.catalog.journal(number, 0, 10**9) for entry in batch]
        replay = Replay(number, logs[number], entries)
        replay.read_to(progress.offset)
        replay.compare(progress.clock, progress.ledger.storage, progress.ledger.transfer, progress.events)
        replays.append(replay)

    rejected = Counter((letter.partition, letter.offset) for letter in world.checks.dead_letters)
    expected = Counter(world.checks.recovered)
    for number, log in enumerate(logs):
        first = replays[number].first_offset
        for offset, message in enumerate(log[first:], first):
            if rejected[number, offset]:
                fair = message.event is None or message.event.site in world.passing_sites
                require(fair and rejected[number, offset] == 1, "ledger", f"{message.body} was rejected")
            elif message.body is not None and (message.event is None or message.event.via != "log"):
                expected[message.event] += 1
    applied = sum((replay.applied for replay in replays), Counter())
    _check_echoes(world.store_log, replays)
    # A logged change that may be an echo is not applied.
    applied = Counter({event: count for event, count in applied.items() if event.via != "log"})
    lost = expected - applied
    repeated = applied - expected
    _pair_early_events(lost, repeated)
    require(not +lost and not +repeated, "ledger", f"lost {+lost}, repeated {+repeated}")
    return replays


def _check_echoes(log, replays):
    for replay in replays:
        for change in replay.changes:
            is_users = change not in log.echoes or log.may_stand_for_user(change)
            require(is_users, "echo", f"{change} was taken for a user's", change.object)


def _pair_early_events(lost, repeated):
    """A read or an import from too far ahead counts at the controller's time instead of its own."""
    for clamped in sorted(repeated.elements(), key=lambda event: -event.time):
        for original in sorted(+lost, key=lambda event: -event.time):
            is_early = original.op in ("read", "import") and original.time > clamped.time + EARLY_SECONDS
            if is_early and replace(original, time=clamped.time) == clamped:
                lost[original] -= 1
                repeated[clamped] -= 1
                break
