"""Says which version each site's bytes of an object are, and how surely. `verdict.py` chooses among them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf, nextafter
from typing import NamedTuple

from controller.agent.protocol import Bytes, Inventoried
from controller.agent.records import Copy
from controller.core.state import Version
from policies.events import Event
from policies.lifecycle import was_put_back

# A write's event may be this far from its file's time, and still be taken for that file's.
ANNOUNCED_WITHIN_SECONDS = 60.0
NEW_ID_PREFIX = "r-"  # of the versions that a recovery has named


class FormerVersion(NamedTuple):
    """The version that the former catalog had for current."""

    home: str  # where it was born
    checksum: str
    written_at: float
    is_assumed: bool = False  # an import or a first read began it


@dataclass
class Evidence:
    name: str
    sites: dict[str, Inventoried] = field(default_factory=dict)
    changes: list[Event] = field(default_factory=list)  # from the topic, and from the former catalog
    is_tracked: bool = False  # as opposed to files that nobody has imported
    former_version: FormerVersion | None = None


@dataclass
class Candidate:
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


def find_candidates(evidence: Evidence, deleted_at: float, new_id: Callable[[], str]) -> list[Candidate]:
    on_record: list[Candidate] = []
    unknown: dict[str, Bytes] = {}
    for site, line in evidence.sites.items():
        if line.found is not None and _is_new(evidence, site, line.found, deleted_at):
            unknown[site] = line.found
        elif line.copy is not None and (line.found is not None or line.problem):
            candidate = recorded_candidate(site, line.copy, new_id)
            candidate.is_damaged = line.found is not None and line.found.checksum != line.copy.checksum
            on_record.append(candidate)
    _join_spread_writes(evidence, on_record)
    return on_record + [
        _unrecorded(evidence, site, found, on_record, deleted_at, new_id) for site, found in unknown.items()
    ]


def _join_spread_writes(evidence: Evidence, on_record: list[Candidate]) -> None:
    """The sites that stored one write hold one version, even if not all of them know its id yet."""
    versions: dict[tuple[float, str], Version] = {}
    for candidate in sorted(on_record, key=lambda candidate: candidate.version.checksum is None):
        if (copy := evidence.sites[candidate.site].copy) is not None:
            version = versions.setdefault((copy.written_at, copy.checksum), candidate.version)
            if copy.version is None and copy.writer is not None:
                candidate.version = version


def _is_new(evidence: Evidence, site: str, found: Bytes, deleted_at: float) -> bool:
    """Whether these bytes are not the copy that the site has on record. Damage in place is no write."""
    line = evidence.sites[site]
    if line.copy is None:
        return True
    was_deleted = line.copy.written_at < deleted_at
    if was_deleted and _was_imported_since(evidence, site, found, deleted_at):
        return True
    announced = _announcement(evidence, site, found)
    is_announced_later = announced is not None and announced.time > line.copy.written_at
    if not line.written_over:
        # The create for one write may have confirmed the bytes of the next, whose event came after it.
        is_adopted = line.copy.came_by != "transfer" and line.copy.tag is None
        return is_adopted and is_announced_later and found.checksum == line.copy.checksum
    if found.checksum != line.copy.checksum:
        return True
    # The same bytes, written again: that matters if a delete or an event came in between.
    return is_announced_later or (was_deleted and found.modified_at > deleted_at)


def recorded_candidate(site: str, copy: Copy, new_id: Callable[[], str]) -> Candidate:
    version = Version(copy.version or new_id(), site, copy.size, copy.written_at, written=False)
    if copy.version is None:  # the endpoint wrote it, and only a create with its tag confirms it
        version.written = version.by_agent = True
        version.tag = copy.tag
    else:
        version.checksum = copy.checksum
    is_original = copy.came_by != "transfer"
    return Candidate(site, version, is_sure=True, is_recorded=True, is_original=is_original, tag=copy.tag)


def _unrecorded(
    evidence: Evidence,
    site: str,
    found: Bytes,
    on_record: list[Candidate],
    deleted_at: float,
    new_id: Callable[[], str],
) -> Candidate:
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
        return Candidate(site, version_from(nextafter(deleted_at, inf)), is_sure=True, is_put_back=True)
    if twin is not None and not line.written_over and known_at == twin.written_at:
        # A copy whose record is lost. If it came after a later change, it might be a write of the same bytes.
        latest_at = max(deleted_at, *(c.version.written_at for c in on_record))
        is_sure = latest_at == twin.written_at or found.modified_at < latest_at
        return Candidate(site, twin, is_sure, is_original=False)
    if announced is not None:
        return Candidate(site, version_from(announced.time), is_sure=True, tag=announced.version)
    may_be_old = line.records_lost and line.copy is None
    former = evidence.former_version
    if may_be_old and former is not None and former.checksum == found.checksum:
        latest_at = max([deleted_at, *(c.version.written_at for c in on_record)])
        if former.written_at >= latest_at:
            return Candidate(site, version_from(former.written_at), is_sure=True, is_original=False)
    return Candidate(site, version_from(found.modified_at), is_sure=False, may_be_old=may_be_old)


def _announcement(evidence: Evidence, site: str, found: Bytes) -> Event | None:
    """The write event that tells of these bytes."""
    writes = [change for change in evidence.changes if is_users_write(change) and change.site == site]
    latest = max(writes, key=lambda write: write.time, default=None)
    if latest is None or latest.size != found.size:
        return None
    return latest if abs(latest.time - found.modified_at) <= ANNOUNCED_WITHIN_SECONDS else None


def _is_known_by_other_bytes(write: Event, found: Bytes, on_record: list[Candidate]) -> bool:
    """Whether a site confirmed this write with another checksum. Then `found` may be its rotten remains."""
    confirmed = [c.version for c in on_record if c.version.written_at == write.time and c.version.checksum]
    return any(version.checksum != found.checksum for version in confirmed)


def _was_imported_since(evidence: Evidence, site: str, found: Bytes, deleted_at: float) -> bool:
    """The former catalog's objects come as imports too, but those have no `version`."""
    imports = [c for c in evidence.changes if c.op == "import" and c.site == site and c.version]
    return any(c.time >= deleted_at and c.size == found.size and was_put_back(c, deleted_at) for c in imports)


def is_users_write(change: Event) -> bool:
    """A logged one does not count: it may be a transfer's."""
    return change.op == "write" and change.via in (None, "agent")
