"""What the optimum remembers of one version. Each field of bytes is a row of numbers, as in `packing`."""

from typing import Any

from msgspec import Struct

from offline_audit.packing import pack, unpack


class Levels(Struct, array_like=True, gc=False):
    """One version's state in `LowerBound`. Stored: add fields at the end, with defaults."""

    given: list[int]  # the sites whose copies it started with
    numbers: bytes = b""  # empty until the first read


class Ruled(Struct, array_like=True, gc=False):
    """The further state of a version under a placement rule. Stored: add fields at the end, with defaults."""

    prefix: str  # the rule's
    given: list[int]  # the sites whose copies it started with, allowed or not
    rates: bytes = b""  # the storage rate of the holders that each entry of `held` stands for
    numbers: bytes = b""  # for `DutySearch`; empty until the first read


class Frontier(Struct, array_like=True, gc=False):
    """The cheapest ways to have served a version's reads so far. Stored: add fields at the end.

    The cheapest way that ends with a copy at site `s` has cost `base + held[s]` at the time `at`. Rows have
    the sites in the config's order. Costs are per byte, and an empty object counts as one byte.

    Under a rule one copy may not be enough, so `held` has an entry for each set of holders that can still
    become the cheapest. It is empty until the optimum first prices the version.
    """

    size: int
    at: float  # the latest read, or the birth
    base: float
    packed_held: bytes
    packed_last: bytes
    first: str = ""  # as in `Copies`
    pinned: bool = False  # the copy at `first` must stay

    # Each method has its own further state. `Stream` serves a version that has none but `reach`.
    sets: bytes | None = None  # for `HolderSets`; empty until the first read
    reach: bytes | None = None  # for `Stream`; None while it follows from `last`
    levels: Levels | None = None  # for `LowerBound`
    ruled: Ruled | None = None

    @property
    def held(self) -> list[float]:
        return unpack(self.packed_held)

    @property
    def last(self) -> list[float]:
        """Each site's latest read, or when it was given a copy."""
        return unpack(self.packed_last)


def ruled_state(version: Frontier) -> Ruled:
    if version.ruled is None:
        raise ValueError("this version did not start under a rule")
    return version.ruled


def with_packed_rows(fields: list[Any]) -> list[Any]:
    """The fields of a stored frontier of audit format 1 or 2, whose rows were lists."""
    rows = ("packed_held", "packed_last", "sets", "reach")
    named = zip(Frontier.__struct_fields__, fields, strict=False)
    return [pack(value) if name in rows and isinstance(value, list) else value for name, value in named]
