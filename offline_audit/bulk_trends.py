"""`Optimum.trend` for many versions at once, in arrays."""

from collections.abc import Sequence
from math import inf

import numpy as np

from offline_audit.optimum import Frontier, Optimum
from offline_audit.packed_columns import Floats, as_columns
from offline_audit.packing import pack
from policies.prices import Prices

MIN_VERSIONS = 16  # fewer are quicker one by one


def trends_in_bulk(
    optimum: Optimum, prices: Prices, frontiers: Sequence[Frontier], now: float
) -> list[tuple[float, float, float]]:
    """The same as `optimum.trend` of each frontier."""
    optimum.price_unread(frontiers)
    if len(frontiers) < MIN_VERSIONS:
        return [optimum.trend(frontier, now) for frontier in frontiers]
    held, rates = _lines_of(prices, frontiers)
    sizes = np.array([frontier.size for frontier in frontiers], np.float64)
    bases = np.array([frontier.base for frontier in frontiers], np.float64)
    elapsed = now - np.array([frontier.at for frontier in frontiers], np.float64)
    lines = held + rates * elapsed
    least = lines.min(axis=0)
    slopes = np.where(lines == least, rates, inf).min(axis=0)
    waits = np.divide(lines - least, slopes - rates, out=np.full_like(lines, inf), where=rates < slopes)
    costs = sizes * (bases + least)
    bends = now + waits.min(axis=0)
    trends = list(zip(costs.tolist(), (sizes * slopes).tolist(), bends.tolist(), strict=True))
    for empty in np.flatnonzero(sizes == 0).tolist():
        trends[empty] = optimum.trend(frontiers[empty], now)
    return trends


def _lines_of(prices: Prices, frontiers: Sequence[Frontier]) -> tuple[Floats, Floats]:
    """`held` and the rates that go with it, by entry and by version."""
    site_rates = list(prices.rate.values())
    held = [frontier.packed_held for frontier in frontiers]
    if all(frontier.ruled is None for frontier in frontiers):
        return as_columns(held), np.array(site_rates)[:, None]
    # Under rules the rows differ in length. They are filled up with lines that are never the least.
    unruled_rates = pack(site_rates)
    rates = [unruled_rates if frontier.ruled is None else frontier.ruled.rates for frontier in frontiers]
    length = max(map(len, held))
    never = pack([inf] * (length // 8))
    held = [row + never[len(row) :] for row in held]
    return as_columns(held), as_columns([row.ljust(length, b"\0") for row in rates])
