"""Which sites should hold an object now: the policy's copies, less those that cannot be, plus stand-ins.

The policy knows nothing of drains and outages, and its ledger does not show them. They are made up for here.
"""

from collections.abc import Collection

from controller.core.holdings import keeps_failing
from controller.core.state import Controls, ObjectRecord
from policies.copies import Copies
from policies.prices import Prices
from policies.rules import Rule


def wanted_sites(
    record: ObjectRecord, rule: Rule | None, prices: Prices, controls: Controls, unreachable: Collection[str]
) -> Collection[str]:
    copies = record.copies
    if copies is None:
        return ()
    wanted = _undrained(copies, controls) if controls.drained else copies.until
    if rule is not None:
        wanted = [*wanted, *_stand_ins(record, rule, prices, wanted, controls.drained, unreachable)]
        return wanted or copies.until  # every allowed site is drained, so nothing can move
    if wanted:
        return wanted
    others = [site for site in prices.sites if site not in controls.drained]
    if not others:  # every site is drained
        return copies.until
    return [max(others, key=prices.expiry_rank.__getitem__)]  # the cheapest


def _undrained(copies: Copies, controls: Controls) -> list[str]:
    kept = copies.first if copies.pinned and copies.first not in controls.lost else None
    return [site for site in copies.until if site not in controls.drained or site == kept]


def _stand_ins(
    record: ObjectRecord,
    rule: Rule,
    prices: Prices,
    wanted: Collection[str],
    drained: Collection[str],
    unreachable: Collection[str],
) -> list[str]:
    """Further sites, for as long as some wanted one is unreachable or keeps failing to take its copy."""
    current = {site: holding for site, holding in record.holdings.items() if holding.old is None}
    failing = [site for site, holding in record.holdings.items() if keeps_failing(holding)]
    unusable = {*unreachable, *failing}
    missing = rule.min_copies - rule.count(site for site in wanted if site not in unusable)
    if missing <= 0:
        return []
    spare = [site for site in rule.standbys(prices, wanted) if site not in drained]
    # A copy that is there already costs no transfer.
    spare.sort(key=lambda site: site not in current or current[site].confirmed_at is None)
    stand_ins = []
    for site in spare:
        # One that is tried in vain stays wanted, or it would be forgotten and tried afresh without a pause.
        if missing and (site not in unusable or site in current):
            stand_ins.append(site)
            missing -= site not in unusable
    return stand_ins
