"""The optimum under a rule that allows too many sites to follow every set of holders.

It extends `Stream`, in which one site at a time has the duty to keep a copy alive. Here the pins always have
that duty, and so do as many other counted sites as `min_copies` still needs. `held` has the least extra cost
for each choice of those. At any read, any of the duties can pass to another site for that site's `reach`.

That is exact where no transfer's price depends on its source. Elsewhere it runs under `Pricings`, and is a
lower bound. It is one too where there are too many choices to follow. It then follows j of the k duties and
counts each k / j times, which is no more than the k cost together, since any j of them are such a choice.

Costs are in money. Arrays go by site or choice, then by version, then by pricing.
"""

from dataclasses import dataclass
from itertools import accumulate, combinations
from math import comb, inf

import numpy as np

from offline_audit.frontier import Frontier, ruled_state
from offline_audit.last_holders import LastHolders
from offline_audit.lower_bound import MAX_LEVELS
from offline_audit.packed_columns import Floats, as_columns
from offline_audit.pricings import Pricings, Start, least_of_levels, pack_by_version
from offline_audit.steps import Indexes, PlainReads, Steps
from offline_audit.stream import ignores_sources
from policies.prices import Prices
from policies.rules import Rule

# Limits the choices, and then the levels, so that a version's state stays near this many numbers. It is part
# of the stored format.
MAX_STATE = 1024


@dataclass(frozen=True)
class _Layer:
    """The choices of i sites, and how they border on those of i - 1."""

    sites: Indexes  # by member and choice
    without: Indexes  # the smaller choice that lacks that member; likewise
    within: Indexes  # the choices that contain a smaller one, which is the last axis


@dataclass
class _State:
    tolls: Floats  # per byte; has no axis of sites
    base: Floats  # likewise
    reach: Floats
    held: Floats


class DutySearch:
    min_width = 1  # there are no plain reads

    def __init__(self, prices: Prices, rule: Rule) -> None:
        sites = prices.sites
        pins = [sites.index(site) for site in rule.pin]
        spare = [sites.index(site) for site in rule.counted if site not in rule.pin]
        duties = max(0, rule.min_copies - rule.count(rule.pin))
        if duties == len(spare):  # there is no choice
            pins += spare
            duties = 0
        choices_so_far = accumulate(comb(len(spare), count) for count in range(1, duties + 1))
        followed = max(sum(count <= MAX_STATE for count in choices_so_far), min(duties, 1))
        self.exact = followed == duties and ignores_sources(prices) and len(rule.sites) > 1

        self._pins = pins
        self._layers = [_layer(spare, count) for count in range(1, followed + 1)]
        self._chosen = self._layers[-1].sites if followed else np.empty((0, 1), np.intp)
        self._weight = duties / followed if followed else 0.0
        choices = self._chosen.shape[1]
        self._weights = np.zeros((choices, len(sites)))  # how often a site counts in a choice
        self._weights[np.arange(choices), self._chosen] = self._weight
        self._weights[:, pins] = 1.0
        self._rates = np.array(list(prices.rate.values()))
        self._choice_rates = self._weights @ self._rates
        self._last_holders = LastHolders(self._choice_rates)

        levels = min(max(MAX_STATE // (2 * (choices + len(sites))), 1), MAX_LEVELS)
        self._pricings = Pricings(prices, rule.sites, 0 if ignores_sources(prices) else levels)

    def price_unread(self, versions: list[Frontier]) -> None:
        """The state is large, so it is not kept until there is a read."""
        self._store_costs(versions, self._first_state(versions))

    def read(self, frontier: Frontier, reads: PlainReads) -> None:
        self.run(Steps.of_one_version(frontier, reads))

    def run(self, steps: Steps) -> None:
        """Apply the reads of many versions at once."""
        pricings = self._pricings
        state = self._load(steps.versions)
        sizes = steps.sizes()[:, None]
        moves = pricings.byte_prices[:, None] * sizes + pricings.move_fees[:, None]
        distances = np.stack([self._start_of(version).distances for version in steps.versions], axis=1)
        for width, span in steps.spans():
            readers = steps.readers[span]
            shares = steps.shares[span]
            place = (readers, steps.columns[span])
            held = state.held[:, :width]
            reach = state.reach[:, :width]
            byte_seconds = steps.elapsed[span, None] * sizes[:width]
            held += self._choice_rates[:, None, None] * byte_seconds
            np.minimum(reach + self._rates[:, None, None] * byte_seconds, moves[:, :width], out=reach)

            whole_read = pricings.byte_prices[readers] * sizes[:width]
            own = np.minimum(reach[place], whole_read + pricings.put_fees[readers])
            floor = np.minimum(own, whole_read * shares[:, None])
            reach[place] = own - floor
            held -= self._weights[:, readers, None] * floor
            state.base[:width] += floor
            self._pass_duties(held, reach)

            to_readers = pricings.reader_tolls(distances[:, :width], readers, shares)
            np.maximum(state.tolls[:width], to_readers, out=state.tolls[:width])
        self._store_costs(steps.versions, state)
        rows = np.concatenate([state.tolls[None], state.base[None], state.reach, state.held])
        for version, numbers in zip(steps.versions, pack_by_version(rows), strict=True):
            ruled_state(version).numbers = numbers

    def _pass_duties(self, held: Floats, reach: Floats) -> None:
        """Sites give up their duties for nothing, and then others take them on."""
        if not self._layers:
            return
        by_count = [held]
        for layer in reversed(self._layers):
            by_count.insert(0, np.minimum.reduce(by_count[0].take(layer.within, axis=0)))
        prices = reach * self._weight
        for layer, smaller, larger in zip(self._layers, by_count, by_count[1:], strict=False):
            ways = smaller.take(layer.without, axis=0) + prices.take(layer.sites, axis=0)
            np.minimum(larger, np.minimum.reduce(ways), out=larger)

    def _first_state(self, versions: list[Frontier]) -> _State:
        starts = [self._start_of(version) for version in versions]
        sizes = np.array([[version.size] for version in versions], np.float64)
        reach = np.stack([start.byte_prices for start in starts], axis=1) * sizes
        reach += np.stack([start.move_fees for start in starts], axis=1)
        for column, version in enumerate(versions):
            reach[ruled_state(version).given, column] = 0.0
        reach[np.isinf(self._pricings.put_fees)[:, None].repeat(len(versions), axis=1)] = inf  # not usable
        held = reach[self._chosen].sum(axis=0) * self._weight + reach[self._pins].sum(axis=0)
        tolls = np.stack([start.distances[self._pins].max(axis=0, initial=0.0) for start in starts])
        np.maximum(tolls, [start.toll for start in starts], out=tolls)
        return _State(tolls, np.stack([start.put_fee for start in starts]), reach, held)

    def _load(self, versions: list[Frontier]) -> _State:
        sites, pricings = self._pricings.byte_prices.shape
        rows = np.empty((2 + sites + len(self._weights), len(versions), pricings))
        unread = []
        for column, version in enumerate(versions):
            if numbers := ruled_state(version).numbers:
                rows[:, column] = as_columns([numbers]).reshape(-1, pricings)
            else:
                unread.append(column)
        if unread:
            first = self._first_state([versions[column] for column in unread])
            rows[:, unread] = np.concatenate([first.tolls[None], first.base[None], first.reach, first.held])
        return _State(rows[0], rows[1], rows[2 : 2 + sites], rows[2 + sites :])

    def _store_costs(self, versions: list[Frontier], state: _State) -> None:
        sizes = np.array([[version.size] for version in versions], np.float64)
        tolls = np.multiply(state.tolls, sizes, out=state.tolls.copy(), where=state.tolls < inf)
        self._last_holders.store(versions, least_of_levels(state.held + state.base + tolls))

    def _start_of(self, version: Frontier) -> Start:
        return self._pricings.start_from(tuple(ruled_state(version).given))


def _layer(sites: list[int], count: int) -> _Layer:
    choices = list(combinations(sites, count))
    smaller = {choice: number for number, choice in enumerate(combinations(sites, count - 1))}
    without = np.array(
        [[smaller[choice[:at] + choice[at + 1 :]] for choice in choices] for at in range(count)]
    )
    within = np.argsort(without, axis=None).reshape(len(smaller), -1) % len(choices)
    return _Layer(np.array(choices).T, without, within.T)
