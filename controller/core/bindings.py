"""Which store is each site's, and whether this catalog may command it.

Other deployments can share the broker and the sites' names, and an agent can start on the wrong folder. So
the catalog records the id of each site's store, and believes statuses and acks from that store alone. Each
command names the catalog and the store, and `agent/ownership.py` refuses the rest.

A store with no owner is offered this catalog, if its past fits what the catalog knows of the site. Once its
status shows that it has accepted, its id is committed. From then on only `dynrep bind` or `dynrep recover`
changes it. An agent of the first release names no store, and is commanded as it was then.

A restored backup has the right id, but does not know what happened since. Each message to a site carries a
*mark*, which is committed before the message leaves and only ever rises. A site that has seen a higher mark
than the catalog has shows that the catalog is out of date, and then no site is commanded at all. A site's
mark does not rise until it has passed that check, so the evidence cannot be overwritten.

A store can be out of date too: it was restored from a snapshot, or is a clone. So each message also names
the highest mark that the store has answered. An agent whose own is lower obeys nothing, and says so. A clone
that has missed nothing shows as a second connection, and the site is not commanded until that has gone.
"""

from msgspec.structs import replace

from controller.core.holdings import version_of
from controller.core.ports import Changes, Envelope, Reader, View
from controller.core.sites import Site
from controller.core.standing import Standing, Trouble
from controller.core.state import PartitionRecord, decode_record
from controller.wire import SILENCE_SECONDS, Acks, Greeting, Status

MAX_CHALLENGE = 16


class Bindings:
    """Keeps each `Site.online`, and writes the greetings."""

    def __init__(self, reader: Reader, view: View, sites: dict[str, Site]) -> None:
        self._reader = reader
        self._view = view
        self._sites = sites
        self.standings = {name: Standing() for name in sites}
        self._unread: list[tuple[str, Status]] = []
        self._connected = True
        self._connected_at: float | None = None

    @property
    def needs_recovery(self) -> bool:
        """Whether the catalog as a whole is not the sites' own: it is out of date, or owns no store."""
        troubles = {standing.trouble for standing in self.standings.values()}
        owns_none = not any(standing.checked or standing.status for standing in self.standings.values())
        return Trouble.CATALOG_BEHIND in troubles or (Trouble.OTHER_OWNER in troubles and owns_none)

    @property
    def troubles(self) -> dict[str, Trouble]:
        return {site: standing.trouble for site, standing in self.standings.items() if standing.trouble}

    def hear(self, site: str, status: Status) -> None:
        if site in self._sites:
            self._unread.append((site, status))

    def hear_broker(self, connected: bool) -> None:
        """Call when the connection is made or lost. Either way, messages may have been missed."""
        self._connected = connected
        self._connected_at = None
        for name, standing in self.standings.items():
            standing.asked_at = None
            self._sites[name].resend_soon()

    def accepts(self, site: str, acks: Acks, wall: float) -> bool:
        """Whether these acks come from the site's own store."""
        if site not in self._sites or acks.store != self._view.controls.stores.get(site):
            return False
        if acks.store is not None and acks.catalog != self._view.catalog:
            return False
        if self.standings[site].trouble is Trouble.TWO_AGENTS:
            return False
        self.standings[site].heard_at = wall
        return True

    def note_answered(self, site: str, envelope: Envelope, progress: PartitionRecord) -> None:
        """The site has carried out a command that first left in this envelope."""
        if envelope.store is not None and envelope.store == self._view.controls.stores.get(site):
            progress.answered[envelope.store] = max(envelope.mark, progress.answered.get(envelope.store, 0))
            standing = self.standings[site]
            standing.answered_mark = max(standing.answered_mark, envelope.mark)

    def step(self, view: View, wall: float, changes: Changes) -> list[tuple[str, Status]]:
        """Read the statuses that have come. Returns those of the sites' own stores."""
        for name, standing in self.standings.items():
            if view.controls.stores.get(name) != self._view.controls.stores.get(name):
                self.standings[name] = Standing(names_store=standing.names_store)
        self._view = view
        unread = self._unread
        self._unread = []
        accepted = [(site, status) for site, status in unread if self._read(site, status, wall, changes)]

        if self._connected_at is None:
            self._connected_at = wall
        behind = any(standing.trouble is Trouble.CATALOG_BEHIND for standing in self.standings.values())
        for name, standing in self.standings.items():
            is_online = self._is_online(name, standing, wall, self._connected_at)
            self._sites[name].online = is_online and not behind
            self._ask_for_status(name, standing, wall, changes)
        return accepted

    def envelope(self, site: str, progress: PartitionRecord, wall: float, changes: Changes) -> bool:
        """Address a partition's commands for this step. False means that they must not be sent."""
        standing = self.standings[site]
        store = self._view.controls.stores.get(site)
        if store is None:
            changes.envelopes[site] = Envelope(None, 0)
            return not standing.names_store
        if not standing.checked or self.needs_recovery:
            return False
        mark = max(progress.marks.get(site, 0) + 1, int(wall * 1e6))
        progress.marks[site] = mark
        earlier = changes.envelopes.get(site)
        highest = max(mark, earlier.mark if earlier else 0)
        changes.envelopes[site] = Envelope(store, highest, standing.answered_mark)
        return True

    def _is_online(self, site: str, standing: Standing, wall: float, connected_at: float) -> bool:
        if not self._connected:
            return False
        if not standing.checked and (standing.names_store or site in self._view.controls.stores):
            return False
        if standing.status is None:  # only an agent of the first release can be there without a word
            return True
        return standing.status.online and wall - max(connected_at, standing.heard_at or 0) < SILENCE_SECONDS

    def _ask_for_status(self, site: str, standing: Standing, wall: float, changes: Changes) -> None:
        """A controller that has just started need not wait for the next one."""
        if standing.asked_at is None and self._connected:
            standing.asked_at = wall
            changes.greetings.append((site, self._greeting(wall)))

    def _read(self, site: str, status: Status, wall: float, changes: Changes) -> bool:
        standing = self.standings[site]
        known = self._view.controls.stores.get(site)
        if status.store is None:  # from an agent of the first release
            if known is None:
                standing.names_store = False
                self._accept(site, status, wall)
            return known is None
        if status.tick is None:  # a last will
            # A last will dates from the connection's start, when the store may have had no owner yet.
            is_own = status.store == known and status.catalog in (None, self._view.catalog)
            if is_own and standing.status is not None:
                standing.status = replace(standing.status, online=False)
            return False

        greeting = self._greeting(wall)
        greeting.heard = status.tick
        greeting.heard_from = status.store
        changes.greetings.append((site, greeting))
        if known is None:
            standing.names_store = True
            self._read_unbound(site, status, greeting, changes)
            return False
        # While the site's own agent is there, another is a stranger, even if its store is a clone of ours.
        has_other_owner = status.catalog not in (None, self._view.catalog)
        is_stranger = status.store != known or has_other_owner or status.behind
        if is_stranger and standing.is_lively(wall):
            return False
        if status.store != known:
            self._note_trouble(standing, Trouble.WRONG_STORE)
            return False
        return self._read_own_store(site, known, status, greeting, wall)

    def _read_unbound(self, site: str, status: Status, greeting: Greeting, changes: Changes) -> None:
        standing = self.standings[site]
        if status.catalog == self._view.catalog and status.store is not None:
            changes.bound.setdefault(site, status.store)
            changes.busy = True
            self._unread.append((site, status))  # read again once the binding is committed
        elif status.catalog is not None:
            standing.trouble = Trouble.OTHER_OWNER
        else:
            past = self._reader.site_past(site)
            if status.used and not past.has_answered:
                standing.trouble = Trouble.OTHER_OWNER
            elif not status.used and past.confirmed_copies:
                standing.trouble = Trouble.WRONG_STORE
            else:
                self._offer(site, status, greeting)

    def _read_own_store(self, site: str, store: str, status: Status, greeting: Greeting, wall: float) -> bool:
        standing = self.standings[site]
        if status.catalog != self._view.catalog:
            standing.checked = False
            standing.status = None
            if status.catalog is None:
                self._offer(site, status, greeting)
            else:
                standing.trouble = Trouble.OTHER_OWNER
            return False
        if status.mark > standing.known_mark:
            standing.known_mark = self._reader.site_past(site).mark
        if status.mark > standing.known_mark or standing.trouble is Trouble.CATALOG_BEHIND:
            standing.checked = False
            standing.trouble = Trouble.CATALOG_BEHIND
            return False
        if standing.note_connection(status.started, wall):  # other controllers may have had later answers
            standing.answered_mark = max(standing.answered_mark, self._reader.answered_mark(store))
        greeting.answered = standing.answered_mark
        if status.behind or standing.has_twins(wall):
            standing.checked = False
            standing.trouble = Trouble.SITE_BEHIND if status.behind else Trouble.TWO_AGENTS
            return False
        if not standing.checked:
            standing.checked = True
            self._sites[site].resend_soon()
        self._accept(site, status, wall)
        return True

    def _accept(self, site: str, status: Status, wall: float) -> None:
        standing = self.standings[site]
        before = standing.status
        if status.online and (before is None or not before.online or before.started != status.started):
            self._sites[site].resend_soon()
        standing.status = status
        standing.trouble = Trouble.NONE
        if status.online:
            standing.heard_at = wall

    @staticmethod
    def _note_trouble(standing: Standing, trouble: Trouble) -> None:
        if standing.trouble is not Trouble.CATALOG_BEHIND:
            standing.trouble = trouble

    def _offer(self, site: str, status: Status, greeting: Greeting) -> None:
        greeting.offer = status.store
        for name, _, stored in self._reader.objects(status.challenge[:MAX_CHALLENGE]):
            record = decode_record(stored) if stored else None
            if record is not None and site in record.holdings:
                greeting.proof.append(f"{version_of(record, record.holdings[site]).id} {name}")

    def _greeting(self, wall: float) -> Greeting:
        controls = self._view.controls
        return Greeting(
            time=wall, stores=controls.stores, serial=controls.stores_serial, drained=controls.drained
        )
