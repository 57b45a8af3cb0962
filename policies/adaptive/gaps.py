"""How soon a site reads an object again, learnt for each context, and the lifetime that follows from it.

Gaps fall into bins of age. A bin's chance of a re-read per second is its re-reads over the seconds that
were spent waiting in it, so a read that has not been repeated yet counts for just as long as it has waited.
Waiting reads are not kept one by one: they flow from bin to bin as a fluid, and a re-read takes one out.
"""

from bisect import bisect_left
from math import ceil, exp, expm1, log2
from typing import NamedTuple

from msgspec import Struct

MAX_BINS = 14
MAX_PERIODS = 4  # the longest lifetime, in break-even times; the guard's constant depends on it
# In each bin the object's own rate weighs as much as this many reads or re-reads, whichever is less.
PRIOR_READS = 20
PRIOR_REREADS = 3
MEMORY_READS = 500  # a context forgets over this many reads...
MEMORY_AGES = 8  # ...but a bin never faster than this many times its age, which its evidence needs to arrive
MAX_FRESH_READS = 64  # estimates are renewed after an eighth more evidence, or this many reads


class Plan(NamedTuple):
    lifetime_seconds: float  # with the least expected cost
    repaid_share: float  # of the copy's storage, by re-reads, were it kept for one break-even time


class Payoff(NamedTuple):
    """The best lifetime for a copy, and what keeping it until its next read or its expiry should bring."""

    lifetime_seconds: float
    gain_seconds: float  # the transfer saved less the storage paid, in seconds of that storage


class Context(Struct, array_like=True):
    """Stored. The lists are by bin."""

    renewed_at: float
    fresh: int  # reads since then
    waiting: list[float]
    waited_seconds: list[float]
    rereads: list[float]
    rates: list[float]  # the estimated chance of a re-read per second


class Gaps:
    """One partition's evidence. A period is a break-even time, and the bins span those of all its sites."""

    def __init__(self, shortest_period: float, longest_period: float) -> None:
        first = shortest_period / 64
        last = longest_period * MAX_PERIODS
        steps = min(MAX_BINS - 1, ceil(log2(last / first)))
        self.ends = [last * (first / last) ** (step / steps) for step in range(steps, -1, -1)]
        self._widths = [end - start for start, end in zip([0.0, *self.ends], self.ends, strict=False)]
        self._stale_seconds = longest_period / 4
        self.contexts: dict[int, Context] = {}
        self._plans: dict[int, dict[float, Plan]] = {}  # they follow from `rates` alone, so are not stored
        self._payoffs: dict[int, dict[float, Payoff]] = {}  # likewise

    def restore(self, contexts: dict[int, Context]) -> None:
        self.contexts = contexts
        self._plans = {key: {} for key in contexts}
        self._payoffs = {}

    def start(self, key: int, now: float, expected_rate: float) -> None:
        """A read in this context starts to wait for the next one at its site."""
        context = self.contexts.get(key)
        if context is None:
            zeros = [0.0] * len(self.ends)
            rates = [expected_rate] * len(zeros)
            context = self.contexts[key] = Context(now, 0, zeros, zeros.copy(), zeros.copy(), rates)
            self._plans[key] = {}
        elif (
            context.fresh >= MAX_FRESH_READS
            or context.fresh * 8 > context.waited_seconds[0] / self._widths[0] + context.rereads[0]
            or now - context.renewed_at > self._stale_seconds
        ):
            self._renew(context, now, expected_rate)
            self._payoffs.pop(key, None)
            self._plans[key] = {}
        context.fresh += 1
        context.waiting[0] += 1

    def finish(self, key: int, gap_seconds: float) -> None:
        """The wait of a read in this context ended."""
        index = bisect_left(self.ends, gap_seconds)
        context = self.contexts.get(key)
        if context is None or index == len(self.ends):
            return
        context.rereads[index] += 1
        # Taking part of it from the next bin leaves this one exactly the seconds that were waited in it.
        unspent = (self.ends[index] - gap_seconds) / self._widths[index]
        context.waiting[index] -= unspent
        if index + 1 < len(self.ends):
            context.waiting[index + 1] -= 1 - unspent

    def plan(self, key: int, period: float) -> Plan:
        """The plan for a copy that breaks even after `period`, just after a read in this context."""
        if (known := self._plans[key].get(period)) is not None:
            return known
        if period > self.ends[-1]:  # free storage, or a tiny object whose transfer is all fees
            return Plan(period, 1.0)
        best = least = cost = kept = repaid = 0.0  # all in seconds of storage
        unread = 1.0
        for end, width, rate in zip(self.ends, self._widths, self.contexts[key].rates, strict=True):
            if end > MAX_PERIODS * period:
                break
            read = unread * -expm1(-rate * width)
            seconds = read / rate
            saved = read * period
            unread -= read
            cost += seconds - saved
            if cost < least:
                best = end
                least = cost
            if end - width < period:
                kept += seconds
                repaid += min(seconds, saved)
        known = self._plans[key][period] = Plan(best, repaid / kept if kept else 0.0)
        return known

    def appraise(self, key: int, period: float) -> Payoff:
        """The payoff of a copy that breaks even after `period`, which may be longer than any bin."""
        payoffs = self._payoffs.setdefault(key, {})
        if (known := payoffs.get(period)) is not None:
            return known
        best = Payoff(0.0, 0.0)
        gain = 0.0
        unread = 1.0
        for end, width, rate in zip(self.ends, self._widths, self.contexts[key].rates, strict=True):
            if end > MAX_PERIODS * period:
                break
            read = unread * -expm1(-rate * width)
            unread -= read
            gain += read * period - read / rate
            if gain > best.gain_seconds:
                best = Payoff(end, gain)
        if best.lifetime_seconds == self.ends[-1]:  # nothing is known of later reads, so break even
            best = best._replace(lifetime_seconds=max(period, self.ends[-1]))
        payoffs[period] = best
        return best

    def rate(self, key: int, age_seconds: float) -> float | None:
        """The chance per second of a re-read, for a read in this context that has waited so long."""
        index = bisect_left(self.ends, age_seconds)
        context = self.contexts.get(key)
        return None if context is None or index == len(self.ends) else context.rates[index]

    def _renew(self, context: Context, now: float, expected_rate: float) -> None:
        """Let the waiting reads age up to `now`, forget a little, and estimate each bin's rate again."""
        elapsed = max(0.0, now - context.renewed_at)
        waiting = context.waiting
        waited = context.waited_seconds
        rereads = context.rereads
        forgetting = context.fresh / MEMORY_READS
        arrived = 0.0  # from the bin before
        rate = expected_rate
        for index, (end, width) in enumerate(zip(self.ends, self._widths, strict=True)):
            if elapsed:
                leaving = -expm1(-elapsed / width)
                left = waiting[index] * leaving + arrived * (1 - leaving * width / elapsed)
                kept = exp(-min(forgetting, elapsed / (MEMORY_AGES * end)))
                waiting[index] += arrived - left
                waited[index] = waited[index] * kept + left * width
                rereads[index] *= kept
                arrived = left
            # Without evidence, an older copy is no likelier to be read than a younger one.
            prior = min(PRIOR_READS * width, PRIOR_REREADS / expected_rate)
            rate = (rereads[index] + prior * min(rate, expected_rate)) / (max(waited[index], 0.0) + prior)
            context.rates[index] = rate
        context.renewed_at = now
        context.fresh = 0
