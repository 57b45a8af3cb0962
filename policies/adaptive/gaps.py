"""How soon a site reads an object again, learnt for each context, and the lifetime that follows from it.

Gaps fall into bins of age. A bin's chance of a re-read per second is its re-reads over the seconds that
were spent waiting in it, so a read that has not been repeated yet counts for just as long as it has waited.
Waiting reads are not kept one by one: they flow from bin to bin as a fluid, and a re-read takes one out.
"""

from bisect import bisect_left
from math import ceil, exp, expm1, log2
from typing import NamedTuple

from msgspec import Struct

from policies.adaptive.demand import Outlook

MAX_BINS = 14
MAX_PERIODS = 4  # the longest lifetime, in break-even times; the guard's constant depends on it
# In each bin the object's own rate weighs as much as this many reads or re-reads, whichever is less.
PRIOR_READS = 20.0
PRIOR_REREADS = 3.0
MEMORY_READS = 500  # a context forgets over this many reads...
MEMORY_AGES = (
    8.0  # ...but a bin never faster than this many times its age, which its evidence needs to arrive
)
MAX_FRESH_READS = 64  # estimates are renewed after an eighth more evidence, or this many reads


class Plan(NamedTuple):
    lifetime_seconds: float  # with the least expected cost
    repaid_share: float  # of the copy's storage, by re-reads, were it kept for one break-even time


class Payoff(Struct, gc=False):
    """The best lifetime for a copy, and what keeping it until its next read or its expiry should bring."""

    lifetime_seconds: float
    gain_seconds: float  # the transfer saved less the storage paid, in seconds of that storage


class Context(Struct, array_like=True, gc=False):
    """Stored. The lists are by bin."""

    renewed_at: float
    fresh: int  # reads since then
    waiting: list[float]
    waited_seconds: list[float]
    rereads: list[float]
    rates: list[float]  # the estimated chance of a re-read per second


class _Derived(Struct):
    """What follows from a context's `rates` alone, and so is not stored."""

    bins: list[tuple[float, float, float, float]]  # end, width, the chance of a re-read in it, seconds waited
    plans: dict[float, Plan] = {}  # by period
    payoffs: dict[float, Payoff] = {}


class Gaps:
    """One partition's evidence. A period is a break-even time, and the bins span those of all its sites."""

    def __init__(self, shortest_period: float, longest_period: float) -> None:
        first = shortest_period / 64
        last = longest_period * MAX_PERIODS
        steps = min(MAX_BINS - 1, ceil(log2(last / first)))
        self.ends = [last * (first / last) ** (step / steps) for step in range(steps, -1, -1)]
        self._widths = [end - start for start, end in zip([0.0, *self.ends], self.ends, strict=False)]
        self._last_bin = steps
        self._longest_gap = self.ends[-1]
        self._stale_seconds = longest_period / 4
        self.contexts: dict[int, Context] = {}
        self._derived: dict[int, _Derived] = {}

    def restore(self, contexts: dict[int, Context]) -> None:
        self.contexts = contexts
        self._derived = {}

    def count(self, read: Outlook, now: float) -> None:
        """The wait of the site's previous read has ended, and this one starts to wait for the next.

        This runs for every read, so it is packed for speed.
        """
        contexts = self.contexts
        ends = self.ends
        gap = read.gap_seconds
        if gap <= self._longest_gap and read.previous_context in contexts:
            context = contexts[read.previous_context]
            index = 0 if gap <= ends[0] else bisect_left(ends, gap)
            context.rereads[index] += 1.0
            # Taking part of it from the next bin leaves this one exactly the seconds that were waited in it.
            unspent = (ends[index] - gap) / self._widths[index]
            waiting = context.waiting
            waiting[index] -= unspent
            if index < self._last_bin:
                waiting[index + 1] -= 1.0 - unspent

        try:
            context = contexts[read.context]
        except KeyError:
            zeros = [0.0] * len(ends)
            rates = [read.rate] * len(ends)
            context = contexts[read.context] = Context(now, 0, zeros, zeros.copy(), zeros.copy(), rates)
        if (
            context.fresh >= MAX_FRESH_READS
            or context.fresh * 8.0 > context.waited_seconds[0] / ends[0] + context.rereads[0]
            or now - context.renewed_at > self._stale_seconds
        ):
            self._renew(context, now, read.rate)
            self._derived.pop(read.context, None)
        context.fresh += 1
        context.waiting[0] += 1.0

    def count_burst(self, key: int, rereads: float, seconds: float) -> None:
        """Count re-reads in this context that waited for `seconds` in all, each within the first bin."""
        if (context := self.contexts.get(key)) is not None:
            context.rereads[0] += rereads
            context.waited_seconds[0] += seconds

    def plan(self, key: int, period: float) -> Plan:
        """The plan for a copy that breaks even after `period`, just after a read in this context."""
        derived = self._derived.get(key) or self._derive(key)
        if (known := derived.plans.get(period)) is not None:
            return known
        if period > self.ends[-1]:  # free storage, or a tiny object whose transfer is all fees
            return Plan(period, 1.0)
        best = least = cost = kept = repaid = 0.0  # all in seconds of storage
        longest = MAX_PERIODS * period
        for end, width, read, seconds in derived.bins:
            if end > longest:
                break
            saved = read * period
            cost += seconds - saved
            if cost < least:
                best = end
                least = cost
            if end - width < period:
                kept += seconds
                repaid += saved if saved < seconds else seconds
        known = derived.plans[period] = Plan(best, repaid / kept if kept else 0.0)
        return known

    def appraise(self, key: int, period: float) -> Payoff:
        """The payoff of a copy that breaks even after `period`, which may be longer than any bin."""
        derived = self._derived.get(key) or self._derive(key)
        if (known := derived.payoffs.get(period)) is not None:
            return known
        lifetime = most = gain = 0.0
        longest = MAX_PERIODS * period
        for end, _, read, seconds in derived.bins:
            if end > longest:
                break
            gain += read * period - seconds
            if gain > most:
                lifetime = end
                most = gain
        if lifetime == self.ends[-1]:  # nothing is known of later reads, so break even
            lifetime = max(period, lifetime)
        known = derived.payoffs[period] = Payoff(lifetime, most)
        return known

    def rate(self, key: int, age_seconds: float) -> float | None:
        """The chance per second of a re-read, for a read in this context that has waited so long."""
        context = self.contexts.get(key)
        if context is None or age_seconds > self.ends[-1]:
            return None
        return context.rates[bisect_left(self.ends, age_seconds)]

    def _derive(self, key: int) -> _Derived:
        bins = []
        unread = 1.0
        for end, width, rate in zip(self.ends, self._widths, self.contexts[key].rates, strict=True):
            read = unread * -expm1(-rate * width)
            unread -= read
            bins.append((end, width, read, read / rate))
        derived = self._derived[key] = _Derived(bins)
        return derived

    def _renew(self, context: Context, now: float, expected_rate: float) -> None:
        """Let the waiting reads age up to `now`, forget a little, and estimate each bin's rate again."""
        elapsed = max(0.0, now - context.renewed_at)
        waiting = context.waiting
        waited = context.waited_seconds
        rereads = context.rereads
        forgetting = context.fresh / MEMORY_READS
        most_prior = PRIOR_REREADS / expected_rate
        arrived = 0.0  # from the bin before
        rate = expected_rate
        for index, width in enumerate(self._widths):  # a measured hot loop, so it calls no `min` or `max`
            if elapsed:
                leaving = -expm1(-elapsed / width)
                left = waiting[index] * leaving + arrived * (1.0 - leaving * width / elapsed)
                aging = elapsed / (MEMORY_AGES * self.ends[index])
                kept = exp(-aging if aging < forgetting else -forgetting)
                waiting[index] += arrived - left
                waited[index] = waited[index] * kept + left * width
                rereads[index] *= kept
                arrived = left
            prior = PRIOR_READS * width
            if prior > most_prior:
                prior = most_prior
            # Without evidence, an older copy is no likelier to be read than a younger one.
            if rate > expected_rate:
                rate = expected_rate
            evidence = waited[index] + prior if waited[index] > 0.0 else prior
            rate = context.rates[index] = (rereads[index] + prior * rate) / evidence
        context.renewed_at = now
        context.fresh = 0
