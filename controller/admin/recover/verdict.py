"""Decides one object from all that is known of it. The latest change wins, deletes included.

This deletes nothing. It only says which version is current, and which bytes at which site are of another. The
controller then treats those like any old copy: each is checked by its site, and goes only once the current
version is confirmed and vouched for. Bytes whose place in the order rests on a file's time, and not on a
record, are marked so that they are set aside instead of deleted, and the object is named.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf, nextafter

from msgspec.structs import replace

from controller.agent.protocol import Bytes, Inventoried
from controller.agent.records import Copy
from controller.core.holdings import RECOVERED
from controller.core.state import Holding, Recovered, State, Version
from policies.events import Event

# A write's event may be this far from its file's time, and still be taken for that file's.
ANNOUNCED_WITHIN_SECONDS = 60.0


@dataclass
class Evidence:
    name: str
    sites: dict[str, Inventoried] = field(default_factory=dict)
    changes: list[Event] = field(default_factory=list)  # from the topic, and from the former catalog
    is_tracked: bool = False  # as opposed to files that nobody has imported


@dataclass
class Finding:
    """What became of one object. With no `recovered`, the new catalog does not know it."""

    recovered: Recovered | None = None
    doubt: str | None = None  # what could not be decided
    lost: bool = False  # it was not deleted, and no site has any bytes of it


@dataclass
class _Candidate:
    """One site's bytes."""

    site: str
    version: Version
    is_sure: bool  # its time is on record
    is_original: bool = True  # no transfer brought it
    is_damaged: bool = False
    tag: str | None = None  # of the write event that announced it


def decide(evidence: Evidence, new_id: Callable[[], str]) -> Finding:
    """`new_id` names a version that has no name yet."""
    if not evidence.is_tracked:
        return Finding()
    deleted_at = _latest_delete(evidence)
    candidates = _candidates(evidence, deleted_at, new_id)
    usable = [candidate for candidate in candidates if not candidate.is_damaged] or candidates
    winner = max(usable, key=lambda c: (c.version.written_at, c.is_sure, c.is_original), default=None)
    if winner is not None and winner.version.written_at < deleted_at:
        winner = None
    if winner is None and not deleted_at:
        return Finding(lost=any(line.copy for line in evidence.sites.values()))

    holdings = {candidate.site: _holding(candidate, winner) for candidate in candidates}
    seq = max((line.seq for line in evidence.sites.values()), default=0)
    event = _latest_change(evidence, winner, deleted_at)
    version = None if winner is None else winner.version
    return Finding(
        Recovered(event, max(0, seq), version, holdings),
        _doubt(evidence, candidates, winner, holdings, deleted_at),
    )


def _latest_delete(evidence: Evidence) -> float:
    """0 if there is none."""
    times = [line.deleted_at for line in evidence.sites.values()]
    times += [
        change.time for change in evidence.changes if change.op == "delete" and _is_users(change, evidence)
    ]
    return max(times, default=0.0)


def _is_users(delete: Event, evidence: Evidence) -> bool:
    """A logged delete may be an agent's drop, unless it took a copy that the agent still has on record."""
    if delete.via in (None, "agent", "log_of_no_op"):
        return True
    line = evidence.sites.get(delete.site)
    if line is None or line.copy is None or line.found is not None or line.problem or line.leaving:
        return False
    return delete.time >= line.seq / 1e6 - 1  # after the latest command there, whose number is its time


def _candidates(evidence: Evidence, deleted_at: float, new_id: Callable[[], str]) -> list[_Candidate]:
    on_record: list[_Candidate] = []
    unknown: dict[str, Bytes] = {}
    for site, line in evidence.sites.items():
        if line.found is not None and _is_new(evidence, site, line.found, deleted_at):
            unknown[site] = line.found
        elif line.copy is not None and (line.found is not None or line.problem):
            candidate = _recorded(site, line.copy, new_id)
            candidate.is_damaged = line.found is not None and line.found.checksum != line.copy.checksum
            on_record.append(candidate)
    return on_record + [
        _unrecorded(evidence, site, found, on_record, new_id) for site, found in unknown.items()
    ]


def _is_new(evidence: Evidence, site: str, found: Bytes, deleted_at: float) -> bool:
    """Whether these bytes are not the copy that the site has on record. Damage in place is no write."""
    line = evidence.sites[site]
    if line.copy is None:
        return True
    if not line.written_over:
        return False
    if found.checksum != line.copy.checksum:
        return True
    # The same bytes, written again: that matters if a delete or an event came in between.
    announced = _announcement(evidence, site, found)
    was_put_back = line.copy.written_at < deleted_at < found.modified_at
    return was_put_back or (announced is not None and announced.time > line.copy.written_at)


def _recorded(site: str, copy: Copy, new_id: Callable[[], str]) -> _Candidate:
    if copy.version is None:  # the endpoint wrote it, and only a create with its tag confirms it
        version = Version(new_id(), site, copy.size, copy.written_at, written=True, tag=copy.tag)
    else:
        version = Version(
            copy.version, site, copy.size, copy.written_at, written=False, checksum=copy.checksum
        )
    return _Candidate(site, version, is_sure=True, is_original=copy.came_by != "transfer", tag=copy.tag)


def _unrecorded(
    evidence: Evidence, site: str, found: Bytes, on_record: list[_Candidate], new_id: Callable[[], str]
) -> _Candidate:
    announced = _announcement(evidence, site, found)
    twins = [
        c.version
        for c in on_record
        if c.version.checksum is not None and c.version.checksum == found.checksum
    ]
    twin = max(twins, key=lambda version: version.written_at, default=None)
    was_written_over = evidence.sites[site].written_over
    if twin is not None and not was_written_over and (announced is None or announced.time <= twin.written_at):
        # A copy whose record is lost. If it came after a later change, it might be a write of the same bytes.
        later_changes = [c.version.written_at for c in on_record if c.version.written_at > twin.written_at]
        later_changes += [time for time in [_latest_delete(evidence)] if time > twin.written_at]
        is_sure = not later_changes or found.modified_at < max(later_changes)
        return _Candidate(site, twin, is_sure, is_original=False)
    written_at = found.modified_at if announced is None else announced.time
    version = Version(new_id(), site, found.size, written_at, written=False, checksum=found.checksum)
    return _Candidate(
        site, version, is_sure=announced is not None, tag=announced.version if announced else None
    )


def _announcement(evidence: Evidence, site: str, found: Bytes) -> Event | None:
    """The write event that tells of these bytes. A logged one does not count: it may be a transfer's."""
    writes = [
        change
        for change in evidence.changes
        if change.op == "write" and change.via in (None, "agent") and change.site == site
    ]
    latest = max(writes, key=lambda write: write.time, default=None)
    if latest is None or latest.size != found.size:
        return None
    return latest if abs(latest.time - found.modified_at) <= ANNOUNCED_WITHIN_SECONDS else None


def _holding(candidate: _Candidate, winner: _Candidate | None) -> Holding:
    version = candidate.version
    state: State = "claimed" if version.checksum is None else "doubted"
    if winner is not None:
        same_bytes = version.checksum is not None and version.checksum == winner.version.checksum
        if version is winner.version or (same_bytes and version.written_at <= winner.version.written_at):
            return Holding(state, RECOVERED)
    old = replace(version)
    # So is a write that was never confirmed, as when it loses in a running controller.
    old.lost = not candidate.is_sure or (
        winner is not None and (not winner.is_sure or version.checksum is None)
    )
    return Holding(state, "deleted" if winner is None else "overwritten", old)


def _latest_change(evidence: Evidence, winner: _Candidate | None, deleted_at: float) -> Event:
    """The change's own event may still come, from an outbox. It must then count as repeated or superseded."""
    if winner is None:
        sites = [*evidence.sites, *(change.site for change in evidence.changes)]
        return Event(deleted_at, evidence.name, sites[0], 0, "delete", RECOVERED)
    version = winner.version
    if winner.tag is not None and winner.is_original:
        return Event(version.written_at, evidence.name, winner.site, version.size, "write", winner.tag)
    return Event(
        nextafter(version.written_at, inf), evidence.name, winner.site, version.size, "write", RECOVERED
    )


def _doubt(
    evidence: Evidence,
    candidates: list[_Candidate],
    winner: _Candidate | None,
    holdings: dict[str, Holding],
    deleted_at: float,
) -> str | None:
    doubts = [
        f"{site} could not read it ({line.problem})" for site, line in evidence.sites.items() if line.problem
    ]
    doubts += [f"the copy at {candidate.site} is damaged" for candidate in candidates if candidate.is_damaged]
    if aside := [site for site, holding in holdings.items() if holding.old and holding.old.lost]:
        outcome = "the delete stands" if winner is None else f"the bytes at {winner.site} are kept"
        doubts.append(f"{outcome}, and those at {', '.join(aside)} will be set aside")
    if winner is not None:
        if deleted_at and not winner.is_sure:
            doubts.append(f"it was deleted, but the bytes at {winner.site} are newer by their file's time")
        known_writes = [line.latest_at for line in evidence.sites.values()]
        known_writes += [c.time for c in evidence.changes if c.op == "write" and c.via in (None, "agent")]
        if max(known_writes) > nextafter(winner.version.written_at, inf):
            doubts.append(f"no site has the bytes of its latest write, so those at {winner.site} are kept")
    return "; ".join(doubts) if doubts else None
