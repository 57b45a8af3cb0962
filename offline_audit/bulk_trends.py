"""`Optimum.trend` for many versions at once, in arrays."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from offline_audit.optimum import Frontier, Optimum
from policies.prices import Prices

MIN_VERSIONS = 16  # fewer are quicker one by one


def trends_in_bulk(
    optimum: Optimum, prices: Prices, frontiers: Sequence[Frontier], now: float
) -> list[tuple[float, float, float]]:
    """The same as `optimum.trend` of each frontier."""
    optimum.price_unread(frontiers)
    if len(frontiers) < MIN_VERSIONS or any(frontier.ruled is not None for frontier in frontiers):
        return [optimum.trend(frontier, now) for frontier in frontiers]
    rates = np.array(list(prices.rate.values()))
    sizes = np.array([frontier.size for frontier in frontiers], np.float64)
    bases = np.array([frontier.base for frontier in frontiers], np.float64)
    elapsed = now - np.array([frontier.at for frontier in frontiers], np.float64)
    held = np.fromiter(chain.from_iterable([frontier.held for frontier in frontiers]), np.float64)
    lines = held.reshape(-1, len(rates)) + rates * elapsed[:, None]
    least = lines.min(axis=1, keepdims=True)
    slopes = np.where(lines == least, rates, np.inf).min(axis=1, keepdims=True)
    waits = np.divide(lines - least, slopes - rates, out=np.full_like(lines, np.inf), where=rates < slopes)
    costs = sizes * (bases + least[:, 0])
    bends = now + waits.min(axis=1)
    trends = list(zip(costs.tolist(), (sizes * slopes[:, 0]).tolist(), bends.tolist(), strict=True))
    for empty in np.flatnonzero(sizes == 0).tolist():
        trends[empty] = optimum.trend(frontiers[empty], now)
    return trends
