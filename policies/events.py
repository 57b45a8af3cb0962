"""What goes into a policy and what comes out."""

from typing import Literal

from msgspec import Struct

Op = Literal["read", "write", "delete", "import"]
Action = Literal["create", "drop", "transfer"]


class Event(Struct, frozen=True, gc=False):
    """One validated access. `time` is in Unix seconds and `size` in bytes."""

    time: float
    object: str
    site: str
    size: int
    op: Op = "read"
    version: str | None = None


class Decision(Struct, frozen=True, gc=False, omit_defaults=True):
    """One priced step of a policy. Only a transfer has a `source`."""

    time: float
    command: Action
    object: str
    site: str
    reason: str
    size: int
    source: str | None = None
