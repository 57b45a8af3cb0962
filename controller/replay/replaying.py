"""Takes sorted events through a comparison, and keeps the first policy's decisions if they are wanted."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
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
) -> list[Result]:
    """The result at each of `horizons`, which rise and end at or after the last event."""
    comparison = Comparison(terms, policies, None if decisions is None else decisions.add, own_requests=True)
    results, remaining = [], iter(events)
    batch: list[Event] = []
    try:
        with Progress("events replayed", events.count) as progress:
            for horizon in horizons:
                while batch := batch or list(islice(remaining, BATCH_EVENTS)):
                    cut = bisect_right(batch, horizon, key=_time)
                    due, batch = batch[:cut], batch[cut:]
                    comparison.feed(zip(due, map(_time, due), strict=True))
                    progress.advance(cut)
                    if batch:
                        break
                results.append(comparison.result(horizon))
    except PolicyError as error:
        raise DynrepError(str(error)) from None
    return results


def write_decisions(decisions: Iterable[Decision], file: IO[bytes]) -> None:
    encoder, remaining = msgspec.json.Encoder(), iter(decisions)
    while batch := list(islice(remaining, 4096)):
        file.write(encoder.encode_lines(batch))
