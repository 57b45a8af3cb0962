"""Sets one object's record against what the sites list under its name."""

from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

from controller.agent.protocol import Listed
from controller.core.breaches import breaches_of
from controller.core.holdings import version_of
from controller.core.state import Doubt, Holding, ObjectRecord, Version
from policies.rules import Breach, Rule

# missing      A confirmed copy is not there.
# changed      A confirmed copy has other bytes, or may have.
# unreadable   The site cannot read it.
# found        A copy of the current version, of which the catalog has no note.
# outdated     An old copy that waits for its drop. Only an agent of the first release serves it.
# stray        Other bytes under a known object's name, or a copy of a forgotten one. No drop will come.
# unconfirmed  No site has confirmed the current version.
# A `Breach` of the object's placement rule is a difference too.
DifferenceKind = Literal["missing", "changed", "unreadable", "found", "outdated", "stray", "unconfirmed"]


class Difference(NamedTuple):
    kind: DifferenceKind | Breach
    site: str  # empty for `unconfirmed` and for a breach
    repair: Doubt | None


def is_checked(holding: Holding | None, listed_since: float) -> bool:
    """A copy that was confirmed since the listing began may rightly not be in it."""
    return holding is not None and holding.confirmed_at is not None and holding.confirmed_at < listed_since


def compare(
    name: str,
    record: ObjectRecord,
    listings: Mapping[str, Listed | None],
    listed_since: float,
    rule: Rule | None = None,
) -> Iterator[Difference]:
    """`listings` has each site that was listed, with None if it has nothing under this name."""
    if record.unconfirmed:
        yield Difference("unconfirmed", "", Doubt(name, ""))
    bad_sites = []
    for site, listed in listings.items():
        if (difference := _at_site(name, record, site, listed, listed_since)) is not None:
            yield difference
            bad_sites.append(site)
    if rule is not None:
        breaches = set(breaches_of(rule, record, bad_sites))
        if any(listed is not None and site not in rule.sites for site, listed in listings.items()):
            breaches.add("sites")
        yield from (Difference(breach, "", None) for breach in sorted(breaches))


def _at_site(
    name: str, record: ObjectRecord, site: str, listed: Listed | None, since: float
) -> Difference | None:
    holding = record.holdings.get(site)
    current = holding if holding is not None and holding.old is None else None
    if listed is None:
        is_gone = current is not None and is_checked(current, since) and current.state != "leaving"
        return Difference("missing", site, Doubt(name, site)) if is_gone else None
    if listed.problem:
        # If the site still cannot read it when asked, a rule has another copy made.
        return Difference("unreadable", site, Doubt(name, site) if is_checked(current, since) else None)

    checksum = listed.checksum if listed.rehashed is None else listed.rehashed
    expected = holding is not None and _may_have_bytes(holding)
    if current is not None and expected:
        differs = is_checked(current, since) and checksum != version_of(record, current).checksum
        return Difference("changed", site, Doubt(name, site)) if differs else None
    if record.version is not None and checksum and listed.version == record.version.id:
        if record.version.checksum not in (None, checksum):
            return Difference("changed", site, None)
        return Difference("found", site, Doubt(name, site, (record.version.id, checksum)))
    if expected:
        return Difference("outdated", site, None)
    if holding is not None and holding.spoiled:
        return Difference("changed", site, None)
    return Difference("stray", site, _old_version(name, site, listed))


def _may_have_bytes(holding: Holding) -> bool:
    return holding.state not in ("absent", "missing") or holding.command is not None


def _old_version(name: str, site: str, listed: Listed) -> Doubt | None:
    """Stray bytes can be cleared only if their agent knows which version they are."""
    if listed.version is None or listed.written_at is None:
        return None
    old = Version(
        listed.version, site, listed.size or 0, listed.written_at, written=False, checksum=listed.checksum
    )
    return Doubt(name, site, old=old)
