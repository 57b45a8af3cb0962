"""The invariants that bind the sites, judged at each effect by the bytes in the stores."""

from collections import defaultdict

from controller.agent.clock import MAX_ROUND_TRIP_SECONDS, TOLERANCE_SECONDS
from tests.agent.fakes import sha
from tests.simulator.timeline import require
from tests.simulator.users import ROT

# How wrong an agent's time can be once a controller has told it the time.
CLOCK_ERROR_SECONDS = TOLERANCE_SECONDS + MAX_ROUND_TRIP_SECONDS + 0.5


class Safety:
    def __init__(self, world):
        self._world = world
        self._time = world.time
        self.issued = []  # the time, site and command of each, without resends
        self.highest_seq = defaultdict(int)  # that each site has on record, for any object
        self._contents = defaultdict(lambda: [None])  # all that a site has held under a name
        self._arrivals = {}
        self._obeyed = defaultdict(int)
        self._known_changes = defaultdict(float)  # the latest that a site knows of, by site and name
        self._store_owners = {}
        self._trashed = set()  # names and contents

    def look(self, site, name):
        agents, truth = self._world.agents, self._world.users.truth(name)
        self._contents[site, name].append(agents[site].store.content(name))
        if truth is not None and all(agent.store.content(name) != truth for agent in agents.values()):
            # A repair may take a write for damage. It must come back, which the end of the run checks.
            aside = [kept[:2] for agent in agents.values() for kept in agent.store.aside.values()]
            aside += [(name, content) for agent in agents.values() for content in agent.spooled(name)]
            require((name, truth) in aside, "object lost", f"no site holds {truth}", name)

    def records_lost(self, site):
        """No site is held to what it can no longer know."""
        self.highest_seq.pop(site, None)
        for memory in (self._obeyed, self._known_changes):
            for key in [key for key in memory if key[0] == site]:
                del memory[key]

    # Commands

    def received(self, site, command):
        since = len(self._contents[site, command.object]) - 1
        self._arrivals.setdefault((site, command.object, command.seq), since)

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
            self._check_trashed(site, command, before)
            self._world.rules.removed(name)
        elif action == "was_set_aside":
            self._trashed.add((name, command.checksum))
        else:
            self._world.rules.stored(site, name)
            require(before is None, "other bytes", f"{site} replaced {before}", name)
        self.look(site, name)

    def answered(self, site, command, ack):
        name = ack.object
        if ack.outcome in ("held", "dropped"):
            self._obeyed[site, name] = max(self._obeyed[site, name], ack.seq)
            self.highest_seq[site] = max(self.highest_seq[site], ack.seq)
            self._note_known(site, name, command.written_at)
        if ack.outcome == "held":
            contents = self._contents[site, name][self._arrivals[site, name, ack.seq] :]
            real = any(content is not None and sha(content) == ack.checksum for content in contents)
            require(real, "false ack", f"{site} confirmed bytes that it did not hold", name)

    # The trash

    def _check_trashed(self, site, command, content):
        """What an object held when it was deleted must be in a trash before any site destroys it."""
        was_barred = (site, command.object) in self._world.barred  # no trash may be there
        if command.deleted and self._world.settings.trash_seconds and not was_barred:
            name = command.object
            writes = [change for change in self._world.users.history[name] if change.content is not None]
            earlier = [write.content for write in writes if write.time < command.deleted_at]
            kept = earlier[-1:] != [content] or (name, command.checksum) in self._trashed
            require(kept, "trash", f"{site} destroyed {content}, which no trash has had", name)

    def trash_cleared(self, site, name, trashed_at):
        self._time.happened("trash_cleared", site, f"<{name}>")
        due = trashed_at + self._world.settings.trash_seconds - 2 * CLOCK_ERROR_SECONDS
        require(self._time.now() >= due, "trash", f"{site} cleared it early", name)

    # Clients' changes

    def latest_known(self, site, name):
        return self._known_changes[site, name]

    def stamped(self, site, change, time):
        """An agent gave a client's change this time, which orders it among the object's others."""
        name = change.object
        require(time > change.known, "clock", f"{site} put a change before one that it knew of", name)
        on_time = not change.knew_time or time >= change.began_at - CLOCK_ERROR_SECONDS
        require(on_time, "clock", f"{site} was told the time, and kept its own", name)
        self._note_known(site, name, time)

    def _note_known(self, site, name, time):
        self._known_changes[site, name] = max(self._known_changes[site, name], time)

    def published(self, event):
        changes = self._world.users.history.get(event.object, [])
        made = event.op == "import" or any((c.time, c.site) == (event.time, event.site) for c in changes)
        require(made, "own demand", f"{event.site} announced a {event.op} that no user made", event.object)

    # Owners

    def handed_over(self, store, catalog):
        """An operator gives a store to a catalog. If that is cut short, the store may obey either."""
        self._store_owners.setdefault(store, set()).add(catalog)

    def obeys(self, site, store, catalog):
        """A site lets a message's commands run. A store's first owner needs no operator."""
        require(store == self._world.agents[site].store.id, "wrong store", f"{site} takes commands on one")
        owners = self._store_owners.setdefault(store, {catalog})
        is_own = catalog in owners and catalog in self._world.catalog_ids
        require(is_own, "foreign catalog", f"{site} obeyed one")

    def bound(self, site, store):
        require(store == self._world.agents[site].store.id, "wrong store", f"the catalog took one for {site}")

    def accepted_acks(self, site, store):
        require(store in self._world.agents[site].store_ids, "wrong store", f"its acks count for {site}")
