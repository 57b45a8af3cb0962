"""Everything that a bill depends on besides the events."""

from dataclasses import dataclass

from policies.prices import Prices

WEEK_SECONDS = 7 * 86400.0


@dataclass(frozen=True)
class Terms:
    """Stored in the catalog, so a new field needs a default. A change starts a new audit baseline."""

    prices: Prices
    origin: str
    policy: str = "zuo"
    tombstone_seconds: float = WEEK_SECONDS
    served_remotely: bool = False  # events come from logs, so a miss was served before its copy is made
