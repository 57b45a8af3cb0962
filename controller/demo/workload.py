"""A made-up workload: each object is written, read in bursts at one site or another, and at last replaced."""

import math
import random
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from policies.events import Op

OBJECTS = 60
SIZE_BYTES = (16 * 2**10, 256 * 2**10)
LIFE_SECONDS = 60.0
DELETED_SHARE = 0.4  # of the versions; the others are overwritten
BURST_READS = 6
BURST_GAP_SECONDS = 0.4
QUIET_SECONDS = 2.0  # between the bursts of the most popular object; the others rest longer


class ClientStep(NamedTuple):
    """One request for an object."""

    pause_seconds: float  # since the object's previous step
    op: Op
    site: str
    size: int = 0


def steps(rank: int, sites: Sequence[str]) -> Iterator[ClientStep]:
    """The endless story of the `rank`th most popular object, from 1. It is the same in every run."""
    chance = random.Random(rank)
    pause = chance.uniform(0, 2)
    while True:
        smallest, largest = SIZE_BYTES
        size = round(math.exp(chance.uniform(math.log(smallest), math.log(largest))))
        yield ClientStep(pause, "write", chance.choice(sites), size)
        left = chance.expovariate(1 / LIFE_SECONDS)  # of this version's life
        while (pause := chance.expovariate(1 / (QUIET_SECONDS * rank**0.6))) < left:
            site = chance.choice(sites)
            for _ in range(chance.randint(1, 2 * BURST_READS - 1)):
                yield ClientStep(pause, "read", site)
                left -= pause
                pause = chance.expovariate(1 / BURST_GAP_SECONDS)
        pause = max(left, BURST_GAP_SECONDS)
        if chance.random() < DELETED_SHARE:
            yield ClientStep(pause, "delete", chance.choice(sites))
            pause = chance.uniform(1, 5)
