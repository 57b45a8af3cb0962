"""Applies events and acks to what the catalog believes of each site's bytes.

`copy_states.py` has the states and the steps between them. This module chooses the step, and keeps the rest
in line with it: which version a holding is of, when to try again, and the partition's totals. When a write or
a delete comes, the copies so far are not forgotten. They become *old* holdings, which are dropped like any
other.
"""

from copy import copy

from controller.core.copy_states import ANSWERS, Step, state_after
from controller.core.state import Holding, ObjectRecord, PartitionRecord, Version
from controller.wire import Ack, Command, Outcome
from policies.prices import Prices

MAX_LOOKS = 5  # for missing bytes, until the next read of the object
MAX_FAILURES = 20  # to confirm bytes that never were confirmed
MAX_DOUBLINGS = 6
MAX_PROBLEM_CHARS = 200
# To ask a site whether it has any bytes at all, a create names this checksum, which none have.
NO_CHECKSUM = "0" * 64


def version_of(record: ObjectRecord, holding: Holding) -> Version:
    version = record.version if holding.old is None else holding.old
    if version is None:
        raise ValueError("a deleted object has a holding of no version")
    return version


def confirmed_sites(record: ObjectRecord) -> list[str]:
    """The sites that can be relied on for the current version."""
    return [site for site, held in record.holdings.items() if held.state == "held" and held.old is None]


def keeps_failing(holding: Holding) -> bool:
    """Whether the site cannot take the current version, or cannot show that it has it."""
    is_in_order = holding.state == "held" and holding.old is None
    return not is_in_order and holding.failures >= MAX_LOOKS


def is_unconfirmed(record: ObjectRecord) -> bool:
    """Whether a live object has no confirmed copy, and a site has failed to give one."""
    if record.version is None:
        return False
    for holding in record.holdings.values():
        if holding.old is None and (holding.confirmed_at is not None or _awaits_first_answer(holding)):
            return False
    return True


def _awaits_first_answer(holding: Holding) -> bool:
    return not holding.failures and (holding.state == "claimed" or holding.recovered)


class Holdings:
    """Makes every change to a partition's holdings, and keeps its totals in step."""

    def __init__(self, progress: PartitionRecord, prices: Prices, retry_seconds: float) -> None:
        self._progress = progress
        self.prices = prices
        self._retry_seconds = retry_seconds

    # Adding and removing

    def add(self, record: ObjectRecord, site: str, holding: Holding, wall: float) -> None:
        if (replaced := record.holdings.get(site)) is not None:
            holding.command = replaced.command  # a site works on one command for an object at a time
            holding.displaced = _left_if_wrong(record, replaced)
            self.forget(record, site, wall)
        record.holdings[site] = holding
        self._progress.holdings[site] = self._progress.holdings.get(site, 0) + 1

    def add_inquiry(self, record: ObjectRecord, site: str, wall: float) -> None:
        """Have a site with no holding say what it has. For a deleted object, that leads to no drop."""
        nothing = Version("none", site, 0, 0.0, written=False, checksum=NO_CHECKSUM)
        old = nothing if record.version is None else None
        self.add(record, site, Holding("doubted", "logged_change", old, overwritten=True), wall)

    def forget(self, record: ObjectRecord, site: str, wall: float) -> None:
        self._unconfirm(record, site, wall)
        del record.holdings[site]
        self._progress.holdings[site] -= 1

    def give_up(self, record: ObjectRecord, site: str, wall: float) -> None:
        """The site lacks these bytes, so it may still have those that they were thought to replace."""
        displaced = record.holdings[site].displaced
        self.forget(record, site, wall)
        if displaced is None:
            return
        if record.version is None:
            self.add(record, site, Holding("doubted", "deleted", displaced), wall)
        elif record.version.id == displaced.id:
            reason = record.placed[site][1] if site in record.placed else "found"
            self.add(record, site, Holding("doubted", reason), wall)
        else:
            self.add(record, site, Holding("doubted", "overwritten", displaced), wall)

    def take_step(self, record: ObjectRecord, site: str, step: Step, wall: float) -> None:
        """Move a holding through the table."""
        holding = record.holdings[site]
        state = state_after(holding.state, step)
        if state is None:
            self.give_up(record, site, wall)
            return
        holding.state = state
        if step is Step.CONFIRMED:
            self._confirm(record, site, wall)
        elif state in ("missing", "absent"):
            self._unconfirm(record, site, wall)

    # What events say

    def begin(self, record: ObjectRecord, version: Version | None, reason: str, wall: float) -> None:
        """A new version, or a delete, makes every copy so far an old one."""
        for holding in record.holdings.values():
            if holding.old is None:
                holding.old = copy(record.version)
                holding.reason = "overwritten" if version else "deleted"
        record.version = version
        if version is not None:
            self.add(record, version.site, Holding("claimed", reason), wall)

    def lose(self, record: ObjectRecord, version: Version, wall: float) -> None:
        """A write lost to a later change, but it has replaced whatever its site held."""
        holding = record.holdings.get(version.site)
        if holding is not None and _may_have_outlived(record, holding, version):
            self.doubt(record, version.site, wall)
        else:
            version.lost = True
            self.add(record, version.site, Holding("claimed", "superseded", version), wall)

    def hear_of_copy(self, record: ObjectRecord, version: Version, writer: str, wall: float) -> None:
        """One more site tells of a write that went to several. `version` is as that site's event has it."""
        site = version.site
        holding = record.holdings.get(site)
        is_known = holding is not None and _is_same_write(version_of(record, holding), version)
        # A site that is dropping the write may have stored it again since, unless a successor took its place.
        if (
            holding is not None
            and is_known
            and (holding.state in ("claimed", "held", "doubted") or _has_successor(holding))
        ):
            holding.announced = True
        elif record.version is not None and _is_same_write(record.version, version):
            self.add(record, site, Holding("claimed", "written", announced=True), wall)
        else:
            self.lose(record, version, wall)
            # A write that lost a race is set aside, at one site. It lost none to its own site's next change.
            version.lost = site == writer and record.life is not None and writer not in record.life.sites

    # What readers and operators say

    def doubt(self, record: ObjectRecord, site: str, wall: float) -> None:
        if site in record.holdings:
            self.take_step(record, site, Step.DOUBT, wall)

    def find(self, record: ObjectRecord, site: str, version_id: str, checksum: str, wall: float) -> None:
        """A site holds a copy of the current version that we have no note of."""
        version = record.version
        if version is None or version.id != version_id or version.checksum not in (None, checksum):
            return
        holding = record.holdings.get(site)
        if holding is None or holding.old is not None or holding.state in ("absent", "missing"):
            version.checksum = checksum
            self.add(record, site, Holding("doubted", "found"), wall)

    def find_old(self, record: ObjectRecord, site: str, old: Version, wall: float) -> None:
        """A site holds an earlier version that we have no note of. It will be set aside, not deleted."""
        is_earlier = record.life is not None and old.written_at < record.life.changed_at
        is_current = record.version is not None and record.version.id == old.id
        holding = record.holdings.get(site)
        if is_earlier and not is_current and (holding is None or holding.state in ("absent", "missing")):
            old.lost = True
            self.add(record, site, Holding("doubted", "found", old), wall)

    def look_again(self, record: ObjectRecord, wall: float) -> None:
        """Allow one more look for bytes that were given up."""
        for holding in record.holdings.values():
            if holding.state == "missing" and holding.failures >= MAX_LOOKS and holding.retry_at <= wall:
                holding.failures = MAX_LOOKS - 1

    # What sites answer

    def acknowledge(self, record: ObjectRecord, site: str, command: Command, ack: Ack, wall: float) -> None:
        holding = record.holdings[site]
        holding.command = None
        self._note_side_effects(record, site, command, ack)
        version = version_of(record, holding)
        if version.id != command.version:  # the site was written to meanwhile
            return

        outcome = _checked_outcome(version, ack)
        # A site that confirms rewritten bytes records them, so it cannot tell of that a second time.
        # It had them on record if they were confirmed before, or if they came through its agent.
        was_on_record = command.checksum is not None or version.by_agent
        if outcome == "rewritten" or (outcome == "held" and ack.overwritten and was_on_record):
            holding.overwritten = True
        if outcome in ("missing", "source_failed"):  # whatever turns up before a transfer is someone else's
            holding.overwritten = True
        step = _step_for(holding, command, outcome)
        if outcome == "held" and version.checksum is None:  # the first answer says what the version is
            version.checksum = ack.checksum
            version.size = version.size if ack.size is None else ack.size
        names_bytes = command.checksum not in (None, NO_CHECKSUM)
        if outcome == "changed" and holding.state in ("doubted", "absent") and names_bytes:
            holding.spoiled = True
        elif step is Step.CONFIRMED or outcome == "missing":
            holding.spoiled = False

        self.take_step(record, site, step, wall)
        if step not in (Step.CONFIRMED, Step.GONE):
            holding.problem = f"{command.command}: {outcome} {ack.detail or ''}"[:MAX_PROBLEM_CHARS]
            self._back_off(holding, wall)
            self._doubt_those_at_fault(record, command, outcome, wall)

    def _note_side_effects(self, record: ObjectRecord, site: str, command: Command, ack: Ack) -> None:
        """These hold even if the holding has been replaced since the command was sent."""
        if ack.outcome == "stale":
            record.seq = max(record.seq, ack.latest_seq or 0)
        if ack.trashed:
            record.trashed = max(command.written_at, record.trashed or command.written_at)
        if ack.moved and command.source in self.prices.storage:
            # The bytes alone: the agents count their requests themselves.
            cost = self.prices.read_cost(command.source, site, (command.successor or command).size)
            self._progress.confirmed.account(site).transfer += cost

    def _doubt_those_at_fault(
        self, record: ObjectRecord, command: Command, outcome: Outcome, wall: float
    ) -> None:
        if outcome == "source_failed" and command.source is not None:
            self.doubt(record, command.source, wall)
        elif outcome == "no_witness":
            for witness in command.witnesses:
                self.doubt(record, witness.site, wall)

    def _back_off(self, holding: Holding, wall: float) -> None:
        holding.retry_at = wall  # the first retry is immediate: it will try another source
        if holding.failures:
            holding.retry_at += self._retry_seconds * 2 ** min(holding.failures - 1, MAX_DOUBLINGS)
        holding.failures += 1

    def _confirm(self, record: ObjectRecord, site: str, wall: float) -> None:
        holding = record.holdings[site]
        if holding.confirmed_at is None:
            self._progress.confirmed.add_copy(site, version_of(record, holding).size, wall)
            holding.failures = 0
            holding.problem = None
        holding.confirmed_at = max(wall, holding.confirmed_at or wall)
        holding.displaced = None

    def _unconfirm(self, record: ObjectRecord, site: str, wall: float) -> None:
        holding = record.holdings[site]
        if holding.confirmed_at is not None:
            self._progress.confirmed.remove_copy(site, version_of(record, holding).size, wall)
            holding.confirmed_at = None


def _checked_outcome(version: Version, ack: Ack) -> Outcome:
    """A site's `held` counts only with the version's checksum."""
    if ack.outcome != "held":
        return ack.outcome
    if not ack.checksum:
        return "failed"
    return "held" if version.checksum in (None, ack.checksum) else "changed"


def _step_for(holding: Holding, command: Command, outcome: Outcome) -> Step:
    if (step := ANSWERS.get((command.command, outcome))) is not None:
        return step
    if holding.confirmed_at is None and holding.failures >= MAX_FAILURES:
        return Step.UNCLEAR_TOO_OFTEN
    return Step.UNCLEAR


def _has_successor(holding: Holding) -> bool:
    return holding.command is not None and holding.command.successor is not None


def _is_same_write(first: Version, second: Version) -> bool:
    """A recovery leaves a confirmed version without its tag."""
    return first.written_at == second.written_at and first.tag in (None, second.tag)


def _left_if_wrong(record: ObjectRecord, replaced: Holding) -> Version | None:
    """What the site still holds if the claim that replaces this holding turns out to be wrong."""
    if _has_successor(replaced):  # by then that drop has been carried out
        return replaced.displaced
    version = version_of(record, replaced)
    lacked = replaced.state in ("absent", "missing") and not (replaced.command or replaced.spoiled)
    can_be_recognized = version.checksum is not None or version.by_agent
    return copy(version) if can_be_recognized and not lacked else replaced.displaced


def _may_have_outlived(record: ObjectRecord, holding: Holding, lost: Version) -> bool:
    """Whether later bytes were confirmed or written at the site. A mere try at a transfer is no sign."""
    version = version_of(record, holding)
    if holding.old is not None and version.written_at <= lost.written_at:
        return False
    if holding.state in ("absent", "missing"):
        return False
    if holding.confirmed_at is not None or holding.recovered or holding.announced:
        return True
    return version.written and version.checksum is None
