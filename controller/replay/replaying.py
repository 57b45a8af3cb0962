"""Takes sorted events through a comparison, and keeps the first policy's decisions if they are wanted."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from operator import attrgetter
from typing import IO

import msgspec

from controller.errors import DynrepError
from controller.replay.sorting import Sorter
from controller.sources.files.progress import Progress
from offline_audit.comparison import BATCH_EVENTS, Comparison, Result
from policies.copies import PolicyError
from policies.events import Decision, Event
from policies.terms import Terms

_time = attrgetter("time")


def replay(
    terms: Terms,
    policies: Sequence[str],
    events: Sorter[Event],
    horizons: Sequence[float],
    decisions: Sorter[Decision] | None = None,
    trash_seconds: float = 0.0,
) -> list[Result]:
    """The result at each of `horizons`, which rise and end at or after the last event."""
    on_decision = None if decisions is None else decisions.add
    comparison = Comparison(terms, policies, on_decision, own_requests=True, trash_seconds=trash_seconds)
    batches = _Batches(events)
    results = []
    try:
        with Progress("events replayed", events.count) as progress:
            for horizon in horizons:
                for batch in batches.up_to(horizon):
                    comparison.feed_batch(batch, [event.time for event in batch])
                    progress.advance(len(batch))
                results.append(comparison.result(horizon))
    except PolicyError as error:
        raise DynrepError(str(error)) from None
    return results


class _Batches:
    """Hands out sorted events in batches, none of which crosses a horizon."""

    def __init__(self, events: Iterable[Event]) -> None:
        self._unread = iter(events)
        self._held: list[Event] = []  # read already, but later than the last horizon

    def up_to(self, horizon: float) -> Iterator[list[Event]]:
        while True:
            if not self._held:
                self._held = list(islice(self._unread, BATCH_EVENTS))
            cut = bisect_right(self._held, horizon, key=_time)
            if cut == 0:
                return
            yield self._held[:cut]
            del self._held[:cut]


def write_decisions(decisions: Iterable[Decision], file: IO[bytes]) -> None:
    """Writes them as JSON Lines."""
    encoder = msgspec.json.Encoder()
    remaining = iter(decisions)
    while batch := list(islice(remaining, 4096)):
        file.write(encoder.encode_lines(batch))
