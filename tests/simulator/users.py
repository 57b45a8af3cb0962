"""What users do, and so what each object truly is.

The simulator assumes this of users, and nothing more:

- The event of a write or delete made straight at a store bears the true time, and reaches Kafka within
  `lateness_seconds`, less the controllers' clock error. Every other event may take any time.
- Nobody changes a name straight at a store while a client changes it through that site's agent.
- An object that was there before dynrep is read or imported before it is changed.
- The last good copy is never damaged. A copy whose drop an agent is carrying out is not a good one.
- Bytes rot only once their agent has confirmed them. Before that, damage looks like someone else's data.
- A store deletes an entry only if it is unchanged, in one step. Real stores leave a small race here.
"""

from typing import NamedTuple

from controller.wire import Command
from policies.events import Event
from policies.lifecycle import MODIFIED, TRACKED, UNTRACKED
from tests.simulator.timeline import START

ROT = b"?"


class Change(NamedTuple):
    time: float
    site: str
    content: bytes | None  # None for a delete


class Users:
    def __init__(self, world):
        self._world, self._time = world, world.time
        self.history = {}  # each object's changes, by time
        self.damaged = {}  # as keys, the names and sites
        self.may_revive = set()  # the names with an import of bytes that no agent had on record
        self.direct = set()  # the name, site and op of each change that was made straight at a store
        self._written = 0

    def truth(self, name):
        return self.history[name][-1].content if self.history.get(name) else None

    def fresh_content(self, size=8):
        self._written += 1
        return f"w{self._written}".ljust(size, ".")[:size].encode()

    def changed(self, name, site, content, time, way):
        """Returns whether the change is news."""
        changes = self.history.setdefault(name, [])
        change = Change(time, site, content)
        is_news = change not in changes
        if is_news:
            changes.append(change)
            changes.sort(key=lambda change: change.time)
            kind = f"{way}_{'delete' if content is None else 'write'}"
            self._time.happened(kind, "user", f"<{name}> at {site}, time {time - START:.3f}", content or "")
            self._world.safety.look(site, name)
        return is_news

    def forget_unless_told(self, delete, lost_site):
        world = self._world
        told = [message.event for log in world.topic.logs for message in log]
        told += [e for site, agent in world.agents.items() if site != lost_site for e in agent.records.events]
        if delete not in told:
            self._time.happened("delete_lost", lost_site, f"<{delete.object}>")
            self.history[delete.object].remove(Change(delete.time, delete.site, None))

    def settled(self):
        """Each object's latest change, unless an agent is still making it or its event is on its way."""
        world = self._world
        changing = {event.object for event in world.topic.on_their_way if event.op != "read"}
        for agent in world.agents.values():
            changing |= {job.object for job in agent.jobs.values() if not isinstance(job, Command)}
        return {name: changes[-1] for name, changes in self.history.items() if name not in changing}

    def place(self, name, *sites, size=8):
        """An object from before dynrep."""
        content = self.fresh_content(size)
        for site in sites:
            self._world.agents[site].store.write(name, content)
            self.changed(name, site, content, 0.0, "earlier")
        return content

    def event(self, op, name, site, version=None):
        return Event(self._time.now(), name, site, len(self.truth(name) or b""), op, version)

    def import_event(self, name, site):
        """As `dynrep import` makes it on the agent's machine."""
        agent = self._world.agents[site]
        content, entry = agent.store.objects[name]
        record = agent.records.records.get(name)
        if record and record.copy:
            evidence = TRACKED if record.copy.fingerprint == entry.fingerprint else UNTRACKED
        elif record and record.ack and record.ack.outcome == "dropped":
            evidence = UNTRACKED
        else:
            evidence = f"{MODIFIED}{entry.modified_at}"
        if evidence != TRACKED and self.history[name][-1].time:
            self.may_revive.add(name)
        return Event(self._time.now(), name, site, len(content), "import", evidence)

    def read(self, name, site, partition=None):
        self._world.topic.produce(self.event("read", name, site), partition)

    def change_store(self, name, site, content, version=None):
        """Write or delete straight at a store. The caller sends the event that this returns."""
        store = self._world.agents[site].store
        if content is None:
            store.objects.pop(name, None)
        else:
            store.write(name, content)
        self.changed(name, site, content, self._time.now(), "direct")
        event = self.event("delete" if content is None else "write", name, site, version)
        self.direct.add((name, site, event.op))
        return event

    def write(self, name, site, size=8):
        content = self.fresh_content(size)
        self._world.topic.produce(self.change_store(name, site, content))
        return content

    def delete(self, name, site):
        self._world.topic.produce(self.change_store(name, site, None))

    def may_change_store(self, name, site):
        jobs = self._world.agents[site].jobs.values()
        return not any(not isinstance(job, Command) and job.object == name for job in jobs)

    def may_damage(self, name, site):
        agents, truth = self._world.agents, self.truth(name)
        content = agents[site].store.content(name)
        if content is None or content != truth:
            return content is not None
        return any(self._is_good(name, agent) for agent in agents.values() if agent.name != site)

    def may_rot(self, name, site):
        agent = self._world.agents[site]
        record, (content, entry) = agent.records.records.get(name), agent.store.objects[name]
        commands = [job for job in agent.jobs.values() if isinstance(job, Command) and job.object == name]
        if any(command.checksum is None for command in commands):  # it is hashing them for a new version
            return False
        copy = record and record.copy
        return content and copy and copy.version and copy.fingerprint == entry.fingerprint

    def _is_good(self, name, agent):
        """Bytes that only happen to equal the latest write are no copy of it."""
        record, latest = agent.records.records.get(name), self.history[name][-1]
        if agent.store.content(name) != latest.content or record is None or record.copy is None:
            return False
        jobs = [job for job in agent.jobs.values() if job.object == name]
        if any(isinstance(job, Command) and job.command == "drop" for job in jobs):
            return False
        return record.copy.version is not None and latest.time in (0.0, record.copy.written_at)

    def vanish(self, name, site):
        del self._world.agents[site].store.objects[name]
        self._damage("copy_vanished", name, site)

    def rot(self, name, site):
        store = self._world.agents[site].store
        store.rot(name, ROT * len(store.content(name)))
        self._damage("copy_rotted", name, site)

    def _damage(self, kind, name, site):
        self.damaged[name, site] = None
        self._time.happened(kind, site, f"<{name}>")
        self._world.safety.look(site, name)
