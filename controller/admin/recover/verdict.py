"""Decides one object from all that is known of it. The latest change wins, deletes included.

This deletes nothing. It only says which version is current, and which bytes at which site are of another. The
controller then treats those like any old copy: each is checked by its site, and goes only once the current
version is confirmed and vouched for. Bytes whose place in the order rests on a file's time, and not on a
record, are marked so that they are set aside instead of deleted, and the object is named.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, nextafter

from msgspec.structs import replace

from controller.admin.recover.candidates import (
    NEW_ID_PREFIX,
    Candidate,
    Evidence,
    find_candidates,
    is_users_write,
    recorded_candidate,
)
from controller.admin.recover.deletes import Deletes, judge_deletes
from controller.core.holdings import NO_CHECKSUM
from controller.core.state import Holding, Recovered, State, Version
from policies.events import Event

RECOVERED = "recovered"  # the reason of a holding that was found, and the `version` of a made-up event


@dataclass
class Finding:
    """What became of one object. With no `recovered`, the new catalog does not know it."""

    recovered: Recovered | None = None
    doubt: str | None = None  # what could not be decided
    lost: bool = False  # its latest change was no delete, and no site has any bytes since the last one


def decide(evidence: Evidence, new_id: Callable[[], str]) -> Finding:
    """`new_id` names a version that has no name yet."""
    if not evidence.is_tracked:
        return Finding()
    deletes = judge_deletes(evidence.sites, evidence.changes)
    candidates = find_candidates(evidence, deletes.at, new_id)
    winner = _winner(candidates if deletes.at else _contenders(evidence, candidates), deletes.at)
    seq = max([0, *(line.seq for line in evidence.sites.values())])
    if winner is None and not deletes.at:
        finding = _lost(evidence, seq, new_id)
        finding.doubt = "; ".join(_doubts_of_bytes(evidence, [], None, {})) or None
        return finding

    holdings = {candidate.site: _holding(candidate, winner, deletes) for candidate in candidates}
    if not holdings:
        holdings = _news_of_delete(evidence, deletes.at)
    event = _latest_change(evidence, winner, deletes.at)
    if winner is not None and event.version == RECOVERED:
        event = replace(event, site=_home(evidence, candidates, winner))
    version = None if winner is None else winner.version
    doubts = _doubts_of_bytes(evidence, candidates, winner, holdings)
    doubts += _doubts_of_order(evidence, winner, deletes)
    lost = winner is None and _latest_write_at(evidence) > deletes.at
    return Finding(Recovered(event, seq, version, holdings), "; ".join(doubts) or None, lost)


def _contenders(evidence: Evidence, candidates: list[Candidate]) -> list[Candidate]:
    """An import or a first read only found bytes, so any write knows better, as in `lifecycle.judge`."""
    written = [c for c in candidates if not _is_assumed(evidence, c.version.written_at)]
    return written if any(c.is_sure and not c.is_damaged for c in written) else candidates


def _is_assumed(evidence: Evidence, written_at: float) -> bool:
    """Whether the version of that time is known to have begun with an import or a first read."""
    former = evidence.former_version
    if former is not None and former.is_assumed and former.written_at == written_at:
        return True
    return any(c.op == "import" and c.version and c.time == written_at for c in evidence.changes)


def _winner(candidates: list[Candidate], deleted_at: float) -> Candidate | None:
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
    known = [
        recorded_candidate(site, line.copy, new_id) for site, line in evidence.sites.items() if line.copy
    ]
    for change in evidence.changes:
        if change.op == "import" or is_users_write(change):
            version = Version(new_id(), change.site, change.size, change.time, written=False)
            known.append(Candidate(change.site, version, is_sure=True))
    latest = max(known, key=lambda c: (c.is_recorded, c.version.written_at), default=None)
    if latest is None:
        return Finding(lost=_latest_write_at(evidence) > 0)
    holdings = {latest.site: Holding(_first_state(latest.version), RECOVERED, recovered=True)}
    return Finding(Recovered(_latest_change(evidence, latest, 0.0), seq, latest.version, holdings), lost=True)


def _latest_write_at(evidence: Evidence) -> float:
    """A site's `latest_at` covers deletes too, but is then no later than its `deleted_at`."""
    times = [line.latest_at for line in evidence.sites.values()]
    times += [change.time for change in evidence.changes if is_users_write(change)]
    return max(times, default=0.0)


# What the new catalog is told


def _first_state(version: Version) -> State:
    return "claimed" if version.checksum is None else "doubted"


def _holding(candidate: Candidate, winner: Candidate | None, deletes: Deletes) -> Holding:
    version = candidate.version
    announced = version.by_agent and candidate.is_recorded
    if winner is not None and _is_copy_of(candidate, winner):
        return Holding(_first_state(version), RECOVERED, recovered=True, announced=announced)
    if winner is None:
        is_surely_old = version.written_at < deletes.sure_at
    else:  # a write that was never confirmed is set aside, as when it loses in a running controller
        is_surely_old = winner.is_sure and version.checksum is not None
        is_surely_old &= not candidate.is_put_back and not candidate.is_damaged
        is_surely_old &= version.written_at <= winner.version.written_at
    if candidate.is_recorded and version.id.startswith(NEW_ID_PREFIX):  # its time may have been a guess
        is_surely_old = False
    old = replace(version, lost=not (candidate.is_sure and is_surely_old))
    if not candidate.is_recorded:  # its site will record this time, and a later recovery would believe it
        beaten_at = deletes.at if winner is None else winner.version.written_at
        old.written_at = min(old.written_at, nextafter(beaten_at, -inf))
    return Holding(
        _first_state(version), "deleted" if winner is None else "overwritten", old, announced=announced
    )


def _news_of_delete(evidence: Evidence, deleted_at: float) -> dict[str, Holding]:
    """A drop of no bytes, if no agent knows of the delete. Only a drop takes a name out of the directory."""
    recorded = [site for site, line in evidence.sites.items() if line.recorded]
    if not recorded or any(line.deleted_at >= deleted_at for line in evidence.sites.values()):
        return {}
    site = recorded[0]
    nothing = Version("none", site, 0, 0.0, written=False, checksum=NO_CHECKSUM, lost=True)
    return {site: Holding("missing", "deleted", nothing, spoiled=True)}


def _is_copy_of(candidate: Candidate, winner: Candidate) -> bool:
    """A site drops a copy only by the id on its record, so equal bytes under another id stay an old copy."""
    version = candidate.version
    if version.id == winner.version.id:
        return True
    return not candidate.is_recorded and version.checksum == winner.version.checksum


def _home(evidence: Evidence, candidates: list[Candidate], winner: Candidate) -> str:
    """The site at which the new catalog has the version born. `keep_origin` protects the copy there."""
    copies = [candidate for candidate in candidates if _is_copy_of(candidate, winner)]
    former = evidence.former_version
    for copy in copies:
        if former is not None and (former.home, former.checksum) == (copy.site, winner.version.checksum):
            return copy.site

    def likelihood(copy: Candidate) -> tuple[bool, bool, float]:
        """A copy whose record is lost may be the original, and the oldest file most likely is."""
        found = evidence.sites[copy.site].found
        return copy.is_sure and copy.is_original, not copy.is_recorded, -found.modified_at if found else -inf

    return max(copies, key=likelihood).site


def _latest_change(evidence: Evidence, winner: Candidate | None, deleted_at: float) -> Event:
    """The change's own event may still come, from an outbox. It must then count as repeated or superseded."""
    if winner is None:
        sites = [*evidence.sites, *(change.site for change in evidence.changes)]
        return Event(deleted_at, evidence.name, sites[0], 0, "delete", RECOVERED)
    version = winner.version
    if winner.tag is not None and winner.is_original:
        return Event(version.written_at, evidence.name, winner.site, version.size, "write", winner.tag)
    if not deleted_at and _is_assumed(evidence, version.written_at):  # any write must still know better
        return Event(version.written_at, evidence.name, winner.site, version.size, "import", RECOVERED)
    just_after = nextafter(version.written_at, inf)
    return Event(just_after, evidence.name, winner.site, version.size, "write", RECOVERED)


# What the operator is told


def _doubts_of_bytes(
    evidence: Evidence, candidates: list[Candidate], winner: Candidate | None, holdings: dict[str, Holding]
) -> list[str]:
    lines = evidence.sites.items()
    doubts = [f"{site} could not read it ({line.problem})" for site, line in lines if line.problem]
    doubts += [f"the copy at {candidate.site} is damaged" for candidate in candidates if candidate.is_damaged]
    if aside := [site for site, holding in holdings.items() if holding.old and holding.old.lost]:
        outcome = "the delete stands" if winner is None else f"the bytes at {winner.site} are kept"
        doubts.append(f"{outcome}, and those at {', '.join(aside)} will be set aside")
    return doubts


def _doubts_of_order(evidence: Evidence, winner: Candidate | None, deletes: Deletes) -> list[str]:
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
