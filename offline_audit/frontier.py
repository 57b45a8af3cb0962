"""What the optimum remembers of one version."""

from msgspec import Struct

STORED_FLOAT = "<f8"


class Levels(Struct, array_like=True):
    """One version's state in `LowerBound`. Stored: add fields at the end, with defaults."""

    given: list[int]  # the sites whose copies it started with
    numbers: bytes = b""  # little-endian doubles; empty until the first read


class Ruled(Struct, array_like=True, gc=False):
    """The further state of a version under a placement rule. Stored: add fields at the end, with defaults."""

    prefix: str  # the rule's
    given: list[int]  # the sites whose copies it started with, allowed or not
    rates: list[float] = []  # the storage rate of the holders that each entry of `held` stands for
    numbers: bytes = b""  # for `DutySearch`: little-endian doubles; empty until the first read


class Frontier(Struct, array_like=True):
    """The cheapest ways to have served a version's reads so far. Stored: add fields at the end.

    The cheapest way that ends with a copy at site `s` has cost `base + held[s]` at the time `at`. Lists have
    the sites in the config's order. Costs are per byte, and an empty object counts as one byte.

    Under a rule one copy may not be enough, so `held` has an entry for each set of holders that can still
    become the cheapest. It is empty until the optimum first prices the version.
    """

    size: int
    at: float  # the latest read, or the birth
    base: float
    held: list[float]
    last: list[float]  # each site's latest read, or when it was given a copy
    first: str = ""  # where the version was born
    pinned: bool = False  # the copy at `first` must stay

    # Each method has its own further state. `Stream` serves a version that has neither `sets` nor `levels`.
    sets: list[float] | None = None  # for `HolderSets`; empty until the first read
    reach: list[float] | None = None  # for `Stream`; None while it follows from `last`
    levels: Levels | None = None  # for `LowerBound`
    ruled: Ruled | None = None


def ruled_state(version: Frontier) -> Ruled:
    if version.ruled is None:
        raise ValueError("this version did not start under a rule")
    return version.ruled
