"""How soon a site reads an object again, learnt for each context, and the lifetime that follows from it.

Gaps fall into bins of age. A bin's chance of a re-read per second is its re-reads over the seconds that
were spent waiting in it, so a read that has not been repeated yet counts for just as long as it has waited.
Waiting reads are not kept one by one: they flow from bin to bin as a fluid, and a re-read takes one out.
"""

from bisect import bisect_left
from math import ceil, exp, expm1, log2

from msgspec import Struct

MAX_BINS = 14
MAX_PERIODS = 4  # the longest lifetime, in break-even times; the guard's constant depends on it
# In each bin the object's own rate weighs as much as this many reads or re-reads, whichever is less.
PRIOR_READS, PRIOR_REREADS = 20, 3
MEMORY_READS = 500  # a context forgets over this many reads...
MEMORY_AGES = 8  # ...but a bin never faster than this many times its age, which its evidence needs to arrive
FLOW_EVERY_READS = 16


class Context(Struct, array_like=True):
    """Stored. The lists are by bin."""

    flowed_at: float
    fresh: int  # reads since then
    waiting: list[float]
    waited_seconds: list[float]
    rereads: list[float]


class Gaps:
    def __init__(self, shortest_period: float, longest_period: float) -> None:
        first, last = shortest_period / 64, longest_period * MAX_PERIODS
        steps = min(MAX_BINS - 1, ceil(log2(last / first)))
        self.ends = [last * (first / last) ** (step / steps) for step in range(steps, -1, -1)]
        self._widths = [end - start for start, end in zip([0.0, *self.ends], self.ends, strict=False)]
        self._flow_seconds = longest_period / 4
        self.contexts: dict[int, Context] = {}

    def start(self, key: int, now: float) -> Context:
        """A read in this context starts to wait for the next one at its site."""
        context = self.contexts.get(key)
        if context is None:
            bins = len(self.ends)
            context = self.contexts[key] = Context(now, 0, [0.0] * bins, [0.0] * bins, [0.0] * bins)
        elif context.fresh >= FLOW_EVERY_READS or now - context.flowed_at > self._flow_seconds:
            self._flow(context, now)
        context.fresh += 1
        context.waiting[0] += 1
        return context

    def finish(self, key: int, gap_seconds: float) -> None:
        """The wait of a read in this context ended."""
        index, context = bisect_left(self.ends, gap_seconds), self.contexts.get(key)
        if context is None or index == len(self.ends):
            return
        context.rereads[index] += 1
        # Taking part of it from the next bin leaves this one exactly the seconds that were waited in it.
        unspent = (self.ends[index] - gap_seconds) / self._widths[index]
        context.waiting[index] -= unspent
        if index + 1 < len(self.ends):
            context.waiting[index + 1] -= 1 - unspent

    def plan(self, context: Context, period: float, expected_rate: float) -> tuple[float, float]:
        """For a copy that breaks even after `period`: the lifetime with the least expected cost, and the
        share of its storage that re-reads are expected to repay if it is kept for one period regardless.
        """
        if period > self.ends[-1]:  # free storage, or a tiny object whose transfer is all fees
            return period, 1.0
        longest, prior_limit = MAX_PERIODS * period, PRIOR_REREADS / expected_rate
        best = least = cost = kept = repaid = 0.0  # all in seconds of storage
        unread, rate = 1.0, expected_rate
        for end, width, waited, rereads in zip(
            self.ends, self._widths, context.waited_seconds, context.rereads, strict=False
        ):
            if end > longest:
                break
            # Without evidence, an older copy is no likelier to be read than a younger one.
            prior = PRIOR_READS * width if PRIOR_READS * width < prior_limit else prior_limit
            assumed = prior * (rate if rate < expected_rate else expected_rate)
            rate = (rereads + assumed) / (waited + prior if waited > 0 else prior)
            read = unread * -expm1(-rate * width)
            seconds, saved = read / rate, read * period
            unread -= read
            cost += seconds - saved
            if cost < least:
                best, least = end, cost
            if end - width < period:
                kept += seconds
                repaid += seconds if seconds < saved else saved
        return best, repaid / kept if kept else 0.0

    def rate(self, key: int, age_seconds: float, expected_rate: float) -> float:
        """The chance per second of a re-read, for a read in this context that has waited so long."""
        index, context = bisect_left(self.ends, age_seconds), self.contexts.get(key)
        if context is None or index == len(self.ends) or not expected_rate:
            return expected_rate
        prior = min(PRIOR_READS * self._widths[index], PRIOR_REREADS / expected_rate)
        return (context.rereads[index] + prior * expected_rate) / (
            max(context.waited_seconds[index], 0) + prior
        )

    def _flow(self, context: Context, now: float) -> None:
        elapsed = now - context.flowed_at
        if elapsed <= 0:
            return
        waiting, waited, rereads = context.waiting, context.waited_seconds, context.rereads
        forgetting, arrived = context.fresh / MEMORY_READS, 0.0
        for index, (end, width) in enumerate(zip(self.ends, self._widths, strict=True)):
            leaving = -expm1(-elapsed / width)
            left = waiting[index] * leaving + arrived * (1 - leaving * width / elapsed)
            kept = exp(-min(forgetting, elapsed / (MEMORY_AGES * end)))
            waiting[index] += arrived - left
            waited[index] = waited[index] * kept + left * width
            rereads[index] *= kept
            arrived = left
        context.flowed_at, context.fresh = now, 0
