"""Decides one object from all that is known of it. The latest change wins, deletes included.

This deletes nothing. It only says which version is current, and which bytes at which site are of another. The
controller then treats those like any old copy: each is checked by its site, and goes only once the current
version is confirmed and vouched for. Bytes whose place in the order rests on a file's time, and not on a
record, are marked so that they are set aside instead of deleted, and the object is named.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf, nextafter
from typing import NamedTuple

from msgspec.structs import replace

from controller.admin.recover.deletes import Deletes, judge_deletes
from controller.agent.protocol import Bytes, Inventoried
from controller.agent.records import Copy
from controller.core.holdings import RECOVERED
from controller.core.state import Holding, Recovered, State, Version
from policies.events import Event
from policies.lifecycle import was_put_back

# A write's event may be this far from its file's time, and still be taken for that file's.
ANNOUNCED_WITHIN_SECONDS = 60.0


class FormerHome(NamedTuple):
    """Where the former catalog had the object's version born."""

    site: str
    checksum: str
    assumed_at: float | None = None  # the version's time, if an import or a first read began it


@dataclass
class Evidence:
    name: str
    sites: dict[str, Inventoried] = field(default_factory=dict)
    changes: list[Event] = field(default_factory=list)  # from the topic, and from the former catalog
    is_tracked: bool = False  # as opposed to files that nobody has imported
    former_home: FormerHome | None = None


@dataclass
class Finding:
    """What became of one object. With no `recovered`, the new catalog does not know it."""

    recovered: Recovered | None = None
    doubt: str | None = None  # what could not be decided
    lost: bool = False  # its latest change was no delete, and no site has any bytes since the last one


@dataclass
class _Candidate:
    """One site's bytes."""

    site: str
    version: Version
    is_sure: bool  # its time is on record
    is_recorded: bool = False  # its site knows it by this version's id
    is_original: bool = True  # no transfer brought it
    is_damaged: bool = False
    may_be_old: bool = False  # nothing tells it from an old copy whose record is lost
    is_put_back: bool = False  # and imported after a delete
    tag: str | None = None  # of the write event that announced it


def decide(evidence: Evidence, new_id: Callable[[], str]) -> Finding:
    """`new_id` names a version that has no name yet."""
    if not evidence.is_tracked:
        return Finding()
    deletes = judge_deletes(evidence.sites, evidence.changes)
    candidates = _candidates(evidence, deletes.at, new_id)
    winner = _winner(candidates if deletes.at else _contenders(evidence, candidates), deletes.at)
    seq = max([0, *(line.seq for line in evidence.sites.values())])
    if winner is None and not deletes.at:
        finding = _lost(evidence, seq, new_id)
        finding.doubt = "; ".join(_doubts_of_bytes(evidence, [], None, {})) or None
        return finding

    holdings = {candidate.site: _holding(candidate, winner, deletes) for candidate in candidates}
    event = _latest_change(evidence, winner, deletes.at)
    if winner is not None and event.version == RECOVERED:
        event = replace(event, site=_home(evidence, candidates, winner))
    version = None if winner is None else winner.version
    doubts = _doubts_of_bytes(evidence, candidates, winner, holdings)
    doubts += _doubts_of_order(evidence, winner, deletes)
    lost = winner is None and _latest_write_at(evidence) > deletes.at
    return Finding(Recovered(event, seq, version, holdings), "; ".join(doubts) or None, lost)


def _contenders(evidence: Evidence, candidates: list[_Candidate]) -> list[_Candidate]:
    """An import or a first read only found bytes, so any write knows better, as in `lifecycle.judge`."""
    written = [c for c in candidates if not _is_assumed(evidence, c.version.written_at)]
    return written if any(c.is_sure and not c.is_damaged for c in written) else candidates


def _is_assumed(evidence: Evidence, written_at: float) -> bool:
    """Whether the version of that time is known to have begun with an import or a first read."""
    if evidence.former_home is not None and evidence.former_home.assumed_at == written_at:
        return True
    return any(c.op == "import" and c.version and c.time == written_at for c in evidence.changes)


def _winner(candidates: list[_Candidate], deleted_at: float) -> _Candidate | None:
    """The newest bytes since the delete, of those that are most to be trusted."""
    usable = [candidate for candidate in candidates if candidate.version.written_at >= deleted_at]
    if deleted_at:  # a `chown` or a restore gives old files a new time, so that alone cannot undo a delete
        usable = [candidate for candidate in usable if not candidate.may_be_old]
    return max(
        usable,
        key=lambda c: (not c.is_damaged, not c.may_be_old, c.version.written_at, c.is_sure, c.is_original),
        default=None,
    )


def _lost(evidence: Evidence, seq: int, new_id: Callable[[], str]) -> Finding:
    """No site has any bytes. The catalog keeps the object as unconfirmed, so that `verify` names it too."""
    known = [_recorded(site, line.copy, new_id) for site, line in evidence.sites.items() if line.copy]
    for change in evidence.changes:
        if change.op == "import" or _is_users_write(change):
            version = Version(new_id(), change.site, change.size, change.time, written=False)
            known.append(_Candidate(change.site, version, is_sure=True))
    latest = max(known, key=lambda c: (c.is_recorded, c.version.written_at), default=None)
    if latest is None:
        return Finding(lost=_latest_write_at(evidence) > 0)
    holdings = {latest.site: Holding(_first_state(latest.version), RECOVERED)}
    return Finding(Recovered(_latest_change(evidence, latest, 0.0), seq, latest.version, holdings), lost=True)


def _is_users_write(change: Event) -> bool:
    """A logged one does not count: it may be a transfer's."""
    return change.op == "write" and change.via in (None, "agent")


def _latest_write_at(evidence: Evidence) -> float:
    """A site's `latest_at` covers deletes too, but is then no later than its `deleted_at`."""
    times = [line.latest_at for line in evidence.sites.values()]
    times += [change.time for change in evidence.changes if _is_users_write(change)]
    return max(times, default=0.0)


# What each site's bytes are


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
        _unrecorded(evidence, site, found, on_record, deleted_at, new_id) for site, found in unknown.items()
    ]


def _is_new(evidence: Evidence, site: str, found: Bytes, deleted_at: float) -> bool:
    """Whether these bytes are not the copy that the site has on record. Damage in place is no write."""
    line = evidence.sites[site]
    if line.copy is None:
        return True
    was_deleted = line.copy.written_at < deleted_at
    if was_deleted and _was_imported_since(evidence, site, found, deleted_at):
        return True
    if not line.written_over:
        return False
    if found.checksum != line.copy.checksum:
        return True
    # The same bytes, written again: that matters if a delete or an event came in between.
    if was_deleted and found.modified_at > deleted_at:
        return True
    announced = _announcement(evidence, site, found)
    return announced is not None and announced.time > line.copy.written_at


def _recorded(site: str, copy: Copy, new_id: Callable[[], str]) -> _Candidate:
    version = Version(copy.version or new_id(), site, copy.size, copy.written_at, written=False)
    if copy.version is None:  # the endpoint wrote it, and only a create with its tag confirms it
        version.written = version.by_agent = True
        version.tag = copy.tag
    else:
        version.checksum = copy.checksum
    is_original = copy.came_by != "transfer"
    return _Candidate(site, version, is_sure=True, is_recorded=True, is_original=is_original, tag=copy.tag)


def _unrecorded(
    evidence: Evidence,
    site: str,
    found: Bytes,
    on_record: list[_Candidate],
    deleted_at: float,
    new_id: Callable[[], str],
) -> _Candidate:
    def version_from(written_at: float) -> Version:
        return Version(new_id(), site, found.size, written_at, written=False, checksum=found.checksum)

    line = evidence.sites[site]
    announced = _announcement(evidence, site, found)
    if announced is not None and _is_known_by_other_bytes(announced, found, on_record):
        announced = None
    twins = [c.version for c in on_record if c.version.checksum and c.version.checksum == found.checksum]
    twin = max(twins, key=lambda version: version.written_at, default=None)
    known_at = max(announced.time if announced else 0.0, twin.written_at if twin else 0.0)
    if known_at < deleted_at and _was_imported_since(evidence, site, found, deleted_at):
        # An import undoes a delete, but it replaces no write.
        return _Candidate(site, version_from(nextafter(deleted_at, inf)), is_sure=True, is_put_back=True)
    if twin is not None and not line.written_over and known_at == twin.written_at:
        # A copy whose record is lost. If it came after a later change, it might be a write of the same bytes.
        latest_at = max(deleted_at, *(c.version.written_at for c in on_record))
        is_sure = latest_at == twin.written_at or found.modified_at < latest_at
        return _Candidate(site, twin, is_sure, is_original=False)
    if announced is not None:
        return _Candidate(site, version_from(announced.time), is_sure=True, tag=announced.version)
    may_be_old = line.records_lost and line.copy is None
    return _Candidate(site, version_from(found.modified_at), is_sure=False, may_be_old=may_be_old)


def _announcement(evidence: Evidence, site: str, found: Bytes) -> Event | None:
    """The write event that tells of these bytes."""
    writes = [change for change in evidence.changes if _is_users_write(change) and change.site == site]
    latest = max(writes, key=lambda write: write.time, default=None)
    if latest is None or latest.size != found.size:
        return None
    return latest if abs(latest.time - found.modified_at) <= ANNOUNCED_WITHIN_SECONDS else None


def _is_known_by_other_bytes(write: Event, found: Bytes, on_record: list[_Candidate]) -> bool:
    """Whether a site confirmed this write with another checksum. Then `found` may be its rotten remains."""
    confirmed = [c.version for c in on_record if c.version.written_at == write.time and c.version.checksum]
    return any(version.checksum != found.checksum for version in confirmed)


def _was_imported_since(evidence: Evidence, site: str, found: Bytes, deleted_at: float) -> bool:
    """The former catalog's objects come as imports too, but those have no `version`."""
    imports = [c for c in evidence.changes if c.op == "import" and c.site == site and c.version]
    return any(c.time >= deleted_at and c.size == found.size and was_put_back(c, deleted_at) for c in imports)


# What the new catalog is told


def _first_state(version: Version) -> State:
    return "claimed" if version.checksum is None else "doubted"


def _holding(candidate: _Candidate, winner: _Candidate | None, deletes: Deletes) -> Holding:
    version = candidate.version
    if winner is not None and _is_copy_of(candidate, winner):
        return Holding(_first_state(version), RECOVERED)
    if winner is None:
        is_surely_old = version.written_at < deletes.sure_at
    else:  # a write that was never confirmed is set aside, as when it loses in a running controller
        is_surely_old = winner.is_sure and version.checksum is not None
        is_surely_old &= not candidate.is_put_back and not candidate.is_damaged
        is_surely_old &= version.written_at <= winner.version.written_at
    old = replace(version, lost=not (candidate.is_sure and is_surely_old))
    return Holding(_first_state(version), "deleted" if winner is None else "overwritten", old)


def _is_copy_of(candidate: _Candidate, winner: _Candidate) -> bool:
    """A site drops a copy only by the id on its record, so equal bytes under another id stay an old copy."""
    version = candidate.version
    if version.id == winner.version.id:
        return True
    return not candidate.is_recorded and version.checksum == winner.version.checksum


def _home(evidence: Evidence, candidates: list[_Candidate], winner: _Candidate) -> str:
    """The site at which the new catalog has the version born. `keep_origin` protects the copy there."""
    copies = [candidate for candidate in candidates if _is_copy_of(candidate, winner)]
    former = evidence.former_home
    for copy in copies:
        if former is not None and (former.site, former.checksum) == (copy.site, winner.version.checksum):
            return copy.site

    def likelihood(copy: _Candidate) -> tuple[bool, bool, float]:
        """A copy whose record is lost may be the original, and the oldest file most likely is."""
        found = evidence.sites[copy.site].found
        return copy.is_sure and copy.is_original, not copy.is_recorded, -found.modified_at if found else -inf

    return max(copies, key=likelihood).site


def _latest_change(evidence: Evidence, winner: _Candidate | None, deleted_at: float) -> Event:
    """The change's own event may still come, from an outbox. It must then count as repeated or superseded."""
    if winner is None:
        sites = [*evidence.sites, *(change.site for change in evidence.changes)]
        return Event(deleted_at, evidence.name, sites[0], 0, "delete", RECOVERED)
    version = winner.version
    if winner.tag is not None and winner.is_original:
        return Event(version.written_at, evidence.name, winner.site, version.size, "write", winner.tag)
    just_after = nextafter(version.written_at, inf)
    return Event(just_after, evidence.name, winner.site, version.size, "write", RECOVERED)


# What the operator is told


def _doubts_of_bytes(
    evidence: Evidence, candidates: list[_Candidate], winner: _Candidate | None, holdings: dict[str, Holding]
) -> list[str]:
    lines = evidence.sites.items()
    doubts = [f"{site} could not read it ({line.problem})" for site, line in lines if line.problem]
    doubts += [f"the copy at {candidate.site} is damaged" for candidate in candidates if candidate.is_damaged]
    if aside := [site for site, holding in holdings.items() if holding.old and holding.old.lost]:
        outcome = "the delete stands" if winner is None else f"the bytes at {winner.site} are kept"
        doubts.append(f"{outcome}, and those at {', '.join(aside)} will be set aside")
    return doubts


def _doubts_of_order(evidence: Evidence, winner: _Candidate | None, deletes: Deletes) -> list[str]:
    if winner is None:
        return []
    doubts = []
    written_at = winner.version.written_at
    if deletes.at and not winner.is_sure:
        doubts.append(f"it was deleted, but the bytes at {winner.site} are newer by their file's time")
    if deletes.possible is not None and deletes.possible.time > written_at:
        doubts.append(f"the log of {deletes.possible.site} has a delete that may be a drop's, so it is kept")
    latest_at = _latest_write_at(evidence)
    if latest_at > nextafter(written_at, inf) and not _is_assumed(evidence, latest_at):
        doubts.append(f"no site has the bytes of its latest write, so those at {winner.site} are kept")
    return doubts
