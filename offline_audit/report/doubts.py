"""The guesses about a trace that can make its saving wholly false, and so stand beside the headline.

A note says what a figure rests on. A doubt is graver: until it is settled, nobody is told to run dynrep.
Each is a phrase that follows "rests on", and has a note that explains it.
"""

from collections.abc import Sequence

from offline_audit.comparison import Result

MIN_DOUBTFUL_SHARE = 0.01  # of the events
_MOSTLY_SILENT = 0.9  # of the trace's length


def is_mostly_silent(result: Result, start: float) -> bool:
    """Whether one stretch with no event makes up nearly all of the trace, as after a stray time of 0."""
    return result.longest_silence_seconds > _MOSTLY_SILENT * (result.horizon - start)


def doubts_on(result: Result, start: float, input_doubts: Sequence[str]) -> list[str]:
    """`input_doubts` are those that arose while the trace was read."""
    doubts = list(input_doubts)
    if result.other_sizes > MIN_DOUBTFUL_SHARE * result.events:
        doubts.append("sizes that changed")
    if is_mostly_silent(result, start):
        doubts.append("a long stretch with no event")
    return doubts


def doubts_text(doubts: Sequence[str]) -> str:
    *others, last = doubts
    return f"{', '.join(others)} and {last}" if others else last
