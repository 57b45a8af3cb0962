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
PRIOR_READS = 50  # the weight of the object's own rate against what its context has shown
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

    def lifetime(self, context: Context, period: float, expected_rate: float) -> float:
        """The lifetime with the least expected cost for a copy that breaks even after `period`."""
        if period > self.ends[-1]:  # free storage, or a tiny object whose transfer is all fees
            return period
        longest = MAX_PERIODS * period
        best = least = cost = 0.0  # costs are in seconds of storage
        unread = 1.0
        for end, width, waited, rereads in zip(
            self.ends, self._widths, context.waited_seconds, context.rereads, strict=False
        ):
            if end > longest:
                break
            prior = PRIOR_READS * width
            rate = (rereads + prior * expected_rate) / (waited + prior if waited > 0 else prior)
            read = unread * -expm1(-rate * width)
            cost += read * (1 / rate - period)
            unread -= read
            if cost < least:
                best, least = end, cost
        return best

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
