"""Which objects break their placement rule, judged by what the sites have confirmed.

The desired copies always meet the rule. The real ones lag behind: after a write, a change of rules or the
loss of a site. On a busy deployment some object is always in that state, so each also has a timer that says
since when. The alert goes by the oldest.
"""

from collections.abc import Container

from controller.core.holdings import keeps_failing
from controller.core.state import Holding, ObjectRecord, PartitionRecord
from policies.rules import Breach, Rule


def breaches_of(rule: Rule | None, record: ObjectRecord, unsound: Container[str]) -> tuple[Breach, ...]:
    """A copy at an `unsound` site does not count. Bytes of any version break `sites`."""
    if rule is None:
        return ()
    confirmed = [
        site for site, holding in record.holdings.items() if _counts(holding) and site not in unsound
    ]
    found = set(rule.breaches(confirmed)) if record.version is not None else set()
    if any(site not in rule.sites and _may_have_bytes(held) for site, held in record.holdings.items()):
        found.add("sites")
    return tuple(sorted(found))


def note_breaches(progress: PartitionRecord, record: ObjectRecord, breaches: tuple[Breach, ...]) -> None:
    """Keep the partition's totals in step."""
    for breach in record.breaches:
        progress.breaches[breach] -= 1
    for breach in breaches:
        progress.breaches[breach] = progress.breaches.get(breach, 0) + 1
    progress.breaching += bool(breaches) - bool(record.breaches)
    record.breaches = breaches


def _counts(holding: Holding) -> bool:
    """A copy that is merely being checked again still does."""
    return holding.old is None and holding.confirmed_at is not None and not keeps_failing(holding)


def _may_have_bytes(holding: Holding) -> bool:
    return holding.state not in ("absent", "missing") or holding.spoiled
