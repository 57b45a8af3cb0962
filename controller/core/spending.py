"""Keeps on each object's record what the policy decided for it, and what that cost. `explain` shows both."""

from controller.core.state import ObjectRecord
from policies.events import Decision
from policies.prices import Prices


def note_decision(record: ObjectRecord, decision: Decision, prices: Prices) -> None:
    command = decision.command
    if command == "transfer":
        record.spent += decision.cost
    elif command == "create":
        record.placed[decision.site] = (decision.time, decision.reason)
    else:
        site = decision.site
        since, _ = record.placed.pop(site)
        record.spent += prices.rate[site] * decision.size * (decision.time - since)
        if (holding := record.holdings.get(site)) is not None and holding.old is None:
            holding.reason = decision.reason


def charge_storage(record: ObjectRecord, site: str, size_bytes: int, now: float, prices: Prices) -> None:
    since, reason = record.placed[site]
    record.spent += prices.rate[site] * size_bytes * (now - since)
    record.placed[site] = (now, reason)
