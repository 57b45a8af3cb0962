"""The life of a copy at a site: what events and acks say about its bytes.

claimed  an event says that the bytes are there; a create must confirm it
held     confirmed. Only such a copy is a source or a witness. Only it, or a spoiled one, is dropped
doubted  the bytes may be there; a create must check them
leaving  its drop is on the way
missing  the site lacks bytes that it was thought to have
absent   the site lacks the bytes, and a transfer is wanted or on the way
"""

from copy import copy

from controller.core.state import Holding, ObjectRecord, PartitionRecord, State, Version
from controller.wire import Ack, Command, Outcome
from policies.events import Action
from policies.prices import Prices

MAX_LOOKS = 5  # for missing bytes, until the next read of the object
MAX_FAILURES = 20  # to confirm bytes that never were confirmed
MAX_DOUBLINGS = 6

# None forgets the holding. After any other answer we cannot tell what happened, so the copy is doubted.
AFTER: dict[tuple[Action, Outcome], State | None] = {
    ("create", "held"): "held",
    ("create", "missing"): "missing",
    ("create", "changed"): "missing",
    ("transfer", "held"): "held",
    ("transfer", "source_failed"): "absent",
    ("transfer", "changed"): "absent",
    ("drop", "dropped"): None,
    ("drop", "changed"): None,
    # Confirmed anew, so the next drop waits until the event of that write has had time to arrive.
    ("drop", "rewritten"): "held",
}


def version_of(record: ObjectRecord, holding: Holding) -> Version:
    version = holding.old or record.version
    if version is None:
        raise ValueError("a deleted object has a holding of no version")
    return version


def _may_have_outlived(record: ObjectRecord, holding: Holding, lost: Version) -> bool:
    """Whether later bytes were confirmed or written at the site. A mere try at a transfer is no sign."""
    version = version_of(record, holding)
    if holding.old is not None and version.written_at <= lost.written_at:
        return False
    if holding.state in ("absent", "missing"):
        return False
    return holding.confirmed_at is not None or (version.written and version.checksum is None)


def is_stranded(record: ObjectRecord) -> bool:
    if record.version is None:
        return False
    current = [holding for holding in record.holdings.values() if holding.old is None]
    if any(holding.confirmed_at is not None for holding in current):
        return False
    return not any(holding.state == "claimed" and not holding.failures for holding in current)


class Holdings:
    """Makes every change to a partition's holdings, and keeps its totals in step."""

    def __init__(self, progress: PartitionRecord, prices: Prices, retry_seconds: float) -> None:
        self._progress, self.prices, self._retry_seconds = progress, prices, retry_seconds

    def add(self, record: ObjectRecord, site: str, holding: Holding, wall: float) -> Holding:
        if (replaced := record.holdings.get(site)) is not None:
            holding.command = replaced.command  # a site works on one command for an object at a time
            version = version_of(record, replaced)
            lacked = replaced.state in ("absent", "missing") and not (replaced.command or replaced.spoiled)
            holding.displaced = replaced.displaced if lacked or version.checksum is None else copy(version)
            self.forget(record, site, wall)
        record.holdings[site] = holding
        self._progress.holdings[site] = self._progress.holdings.get(site, 0) + 1
        return holding

    def forget(self, record: ObjectRecord, site: str, wall: float) -> None:
        self._unconfirm(record, site, wall)
        del record.holdings[site]
        self._progress.holdings[site] -= 1

    def give_up(self, record: ObjectRecord, site: str, wall: float) -> None:
        """The site lacks these bytes, so it may still have those that they were thought to replace."""
        displaced, current = record.holdings[site].displaced, record.version
        self.forget(record, site, wall)
        if displaced is not None:
            old = None if current is not None and current.id == displaced.id else displaced
            self.add(record, site, Holding("doubted", "overwritten" if current else "deleted", old), wall)

    def begin(self, record: ObjectRecord, version: Version | None, reason: str, wall: float) -> None:
        """A new version, or a delete, makes every copy so far an old one."""
        for holding in record.holdings.values():
            if holding.old is None:
                holding.old, holding.reason = copy(record.version), "overwritten" if version else "deleted"
        record.version = version
        if version is not None:
            self.add(record, version.site, Holding("claimed", reason), wall)

    def lose(self, record: ObjectRecord, version: Version, wall: float) -> None:
        """A write lost to a later change, but it has replaced whatever its site held."""
        holding = record.holdings.get(version.site)
        if holding is not None and _may_have_outlived(record, holding, version):
            self.doubt(record, version.site)
        else:
            version.lost = True
            self.add(record, version.site, Holding("claimed", "superseded", version), wall)

    def doubt(self, record: ObjectRecord, site: str) -> None:
        holding = record.holdings.get(site)
        if holding is not None and holding.state == "held":
            holding.state = "doubted"

    def find(self, record: ObjectRecord, site: str, version_id: str, checksum: str, wall: float) -> None:
        """A site holds a copy that we have no note of, as after a catalog restore."""
        version, holding = record.version, record.holdings.get(site)
        if version is None or version.id != version_id or version.checksum not in (None, checksum):
            return
        if holding is None or holding.old is not None or holding.state in ("absent", "missing"):
            version.checksum = checksum
            self.add(record, site, Holding("doubted", "found"), wall)

    def look_again(self, record: ObjectRecord, wall: float) -> None:
        """Allow one more look for bytes that were given up."""
        for holding in record.holdings.values():
            if holding.state == "missing" and holding.failures >= MAX_LOOKS and holding.retry_at <= wall:
                holding.failures = MAX_LOOKS - 1

    def acknowledge(self, record: ObjectRecord, site: str, command: Command, ack: Ack, wall: float) -> None:
        holding = record.holdings[site]
        holding.command = None
        if ack.outcome == "stale":
            record.seq = max(record.seq, ack.latest_seq or 0)
        if ack.moved and command.source in self.prices.storage:
            cost = self.prices.transfer_cost(command.source, site, command.size)
            self._progress.confirmed.account(site).transfer += cost
        version = version_of(record, holding)
        if version.id != command.version:  # the site was written to meanwhile
            return

        outcome = ack.outcome
        if outcome == "held" and not ack.checksum:
            outcome = "failed"
        elif outcome == "held" and version.checksum is None:
            version.checksum, version.size = ack.checksum, version.size if ack.size is None else ack.size
        elif outcome == "held" and version.checksum != ack.checksum:
            outcome = "changed"
        state = AFTER.get((command.command, outcome), "doubted")
        if outcome == "changed" and holding.state in ("doubted", "absent") and command.checksum is not None:
            holding.spoiled = True
        elif state == "held" or outcome == "missing":
            holding.spoiled = False

        if state is None:
            self.give_up(record, site, wall)
        elif state == "held":
            self._confirm(record, site, wall)
        else:
            if state == "doubted" and holding.confirmed_at is None and holding.failures >= MAX_FAILURES:
                state = "missing"
            if state != "doubted":
                self._unconfirm(record, site, wall)
            holding.state, holding.problem = state, f"{command.command}: {outcome} {ack.detail or ''}"[:200]
            self._back_off(holding, wall)
            if outcome == "source_failed" and command.source is not None:
                self.doubt(record, command.source)
            elif outcome == "no_witness":
                for witness in command.witnesses:
                    self.doubt(record, witness.site)

    def _back_off(self, holding: Holding, wall: float) -> None:
        # The first retry is immediate: it will try another source.
        pause = self._retry_seconds * 2 ** min(holding.failures - 1, MAX_DOUBLINGS) if holding.failures else 0
        holding.failures, holding.retry_at = holding.failures + 1, wall + pause

    def _confirm(self, record: ObjectRecord, site: str, wall: float) -> None:
        holding = record.holdings[site]
        if holding.confirmed_at is None:
            self._progress.confirmed.add_copy(site, version_of(record, holding).size, wall)
            holding.failures, holding.problem = 0, None
        holding.state, holding.confirmed_at = "held", max(wall, holding.confirmed_at or wall)
        holding.displaced = None

    def _unconfirm(self, record: ObjectRecord, site: str, wall: float) -> None:
        holding = record.holdings[site]
        if holding.confirmed_at is not None:
            self._progress.confirmed.remove_copy(site, version_of(record, holding).size, wall)
            holding.confirmed_at = None
