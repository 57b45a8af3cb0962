"""Everything that a bill depends on besides the events."""

from dataclasses import dataclass

from policies.prices import Prices

DAY_SECONDS = 86400.0
WEEK_SECONDS = 7 * DAY_SECONDS


@dataclass(frozen=True)
class Terms:
    """Stored in the catalog, so a new field needs a default. A change starts a new audit baseline."""

    prices: Prices
    origin: str
    policy: str = "zuo"
    tombstone_seconds: float = WEEK_SECONDS
    served_remotely: bool = False  # events come from logs, so a miss was served before its copy is made
    keep_origin: tuple[str, ...] = ()  # key prefixes; the empty one matches every object
    fixed_lifetime_seconds: float = DAY_SECONDS

    def pins(self, name: str) -> bool:
        """Whether this object's first copy must never be dropped."""
        return name.startswith(self.keep_origin)

    @property
    def pins_all(self) -> bool:
        return "" in self.keep_origin
