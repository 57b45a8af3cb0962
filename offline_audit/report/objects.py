"""What single objects cost, and one object's history, both read off the decisions."""

import heapq
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from policies.events import Decision, Event
from policies.prices import Prices

MAX_TIMELINE_TRANSFERS = 40  # more cannot be told apart on a page
MAX_TIMELINE_COPIES = 200
READ_SLOTS = 2000  # a timeline shows one read of each site in each


@dataclass(slots=True)
class Bill:
    """One object's share of the ledger's total."""

    size_bytes: int = 0  # of the latest version
    storage: float = 0.0
    transfer: float = 0.0
    transfers: int = 0

    @property
    def total(self) -> float:
        return self.storage + self.transfer


def most_expensive_objects(
    decisions: Iterable[Decision], prices: Prices, horizon: float, count: int
) -> list[tuple[str, Bill]]:
    """The `count` objects that cost the most, the most expensive first."""
    bills: defaultdict[str, Bill] = defaultdict(Bill)
    for decision in decisions:
        bill = bills[decision.object]
        bill.size_bytes = decision.size
        if decision.source is not None:
            bill.transfer += decision.cost
            bill.transfers += 1
        else:  # a create pays up to the horizon, and a drop gives back what it saves
            to_horizon = prices.rate[decision.site] * decision.size * (horizon - decision.time)
            bill.storage += to_horizon if decision.command == "create" else -to_horizon
    return heapq.nlargest(count, bills.items(), key=lambda entry: entry[1].total)


@dataclass
class History:
    """What happened to one object. It ends before the horizon if the rest would not fit on a page."""

    start: float
    end: float
    copies: list[tuple[Decision, Decision | None]] = field(default_factory=list)  # a create and its drop
    transfers: list[Decision] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)  # thinned where they would overlap


def history_of(name: str, events: Iterable[Event], decisions: Iterable[Decision], horizon: float) -> History:
    start = next(event.time for event in events if event.object == name)
    history = History(start, horizon)
    held: dict[str, Decision] = {}  # each site's create
    for decision in decisions:
        if decision.object != name:
            continue
        full = len(history.transfers) >= MAX_TIMELINE_TRANSFERS or len(history.copies) >= MAX_TIMELINE_COPIES
        if full and decision.command != "create":  # a create belongs to the transfer before it
            history.end = decision.time
            break
        if decision.command == "transfer":
            history.transfers.append(decision)
        elif decision.command == "create":
            held[decision.site] = decision
        else:
            history.copies.append((held.pop(decision.site), decision))
    history.copies += [(create, None) for create in held.values()]
    history.events = _thinned(name, events, start, history.end)
    return history


def _thinned(name: str, events: Iterable[Event], start: float, end: float) -> list[Event]:
    slot_seconds = (end - start) / READ_SLOTS if end > start else 1.0
    slots = {}
    for event in events:
        if event.time > end:
            break
        if event.object == name:
            slots[event.site, event.op, int((event.time - start) / slot_seconds)] = event
    return list(slots.values())
