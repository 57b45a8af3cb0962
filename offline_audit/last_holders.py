"""The sets of holders with which a version under a rule can end, and which of them are worth remembering."""

from math import inf

import numpy as np

from offline_audit.frontier import Frontier, ruled_state
from offline_audit.packed_columns import Floats, as_rows


class LastHolders:
    """Takes the storage rate of each smallest set that the rule accepts."""

    def __init__(self, rates: Floats) -> None:
        self._order = np.argsort(rates, kind="stable")
        self._rates = rates[self._order]

    def store(self, versions: list[Frontier], costs: Floats) -> None:
        """Fill in `held` from costs in money, by set and by version.

        A set that has cost no less than one with a lower rate can never become the cheapest, and is left out.
        """
        ordered = costs[self._order] / np.array([version.size or 1 for version in versions], np.float64)
        to_beat = np.full_like(ordered, inf)
        np.minimum.accumulate(ordered[:-1], out=to_beat[1:])
        columns, rows = np.nonzero((ordered < to_beat).T)
        (held,) = as_rows(ordered[rows, columns, None])
        (rates,) = as_rows(self._rates[rows, None])
        start = 0
        for version, end in zip(versions, (8 * np.cumsum(np.bincount(columns))).tolist(), strict=True):
            version.packed_held = held[start:end]
            ruled_state(version).rates = rates[start:end]
            start = end
