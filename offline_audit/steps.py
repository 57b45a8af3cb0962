"""The reads of many versions, arranged so that arrays can apply them side by side.

A version's reads depend on each other, but versions do not. So step k applies the k-th read of every version
that has one. With the busiest versions first, those are always the leading columns of the arrays.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from offline_audit.frontier import Frontier
from offline_audit.packed_columns import Floats

Indexes = NDArray[np.intp]
PlainReads = Iterable[tuple[int, float, float]]  # of one version: each reader, `elapsed` and share

MAX_WIDTH = 512  # keeps a step's arrays in the processor's cache


@dataclass(frozen=True)
class Steps:
    """Each array has one entry for each read, with the steps one after another."""

    versions: list[Frontier]  # none is empty
    widths: list[int]  # how many versions each step has
    columns: Indexes  # the place of the read's version in `versions`
    readers: Indexes
    elapsed: Floats  # seconds since the version's previous read
    shares: Floats  # the part of the object that the read took

    @classmethod
    def of_one_version(cls, version: Frontier, reads: PlainReads) -> "Steps":
        readers, elapsed, shares = map(np.array, zip(*reads, strict=True))
        return cls([version], [1] * len(readers), np.zeros_like(readers), readers, elapsed, shares)

    def spans(self) -> Iterator[tuple[int, slice]]:
        """Each step's width, and where its reads are in the arrays."""
        start = 0
        for width in self.widths:
            yield width, slice(start, start + width)
            start += width

    def sizes(self) -> Floats:
        return np.array([version.size for version in self.versions], np.float64)
