"""Everything that a bill depends on besides the events."""

from dataclasses import dataclass, replace

from policies.events import Event
from policies.prices import Prices
from policies.rules import Rule, find_rule

DAY_SECONDS = 86400.0
WEEK_SECONDS = 7 * DAY_SECONDS
DEFAULT_MAX_OVERSPEND = 0.01


@dataclass(frozen=True)
class Terms:
    """The prices, the policy and its settings. Stored in the catalog, so a new field needs a default."""

    prices: Prices
    origin: str
    policy: str = "zuo"
    tombstone_seconds: float = WEEK_SECONDS
    served_remotely: bool = False  # events come from logs, so a miss was served before its copy is made
    keep_origin: tuple[str, ...] = ()  # key prefixes; the empty one matches every object
    fixed_lifetime_seconds: float = DAY_SECONDS
    max_overspend: float = DEFAULT_MAX_OVERSPEND  # the share by which `frugal` may cost more than `home`
    rules: tuple[Rule, ...] = ()  # the longest prefix first

    def rule_for(self, name: str) -> Rule | None:
        """The placement rule that binds this object. With none, one copy anywhere is enough."""
        return find_rule(self.rules, name) if self.rules else None

    def pins(self, name: str) -> bool:
        """Whether this object's first copy must never be dropped."""
        return name.startswith(self.keep_origin)

    @property
    def pins_all(self) -> bool:
        return "" in self.keep_origin

    def first_seen_at(self, read: Event) -> str:
        """Where an object is taken to be when this read is the first that is known of it."""
        if read.served_by is not None and read.served_by in self.prices.storage:
            return read.served_by
        return self.origin

    def is_amended_by(self, other: "Terms") -> bool:
        """Whether the running policy can go on under `other` with its copies and what it has learnt.

        Any other change hands every object over to a fresh policy, and starts a new audit baseline.
        """
        amended = replace(
            self, tombstone_seconds=other.tombstone_seconds, served_remotely=other.served_remotely
        )
        if self.policy != "fixed":
            amended = replace(amended, fixed_lifetime_seconds=other.fixed_lifetime_seconds)
        if self.policy != "frugal":
            amended = replace(amended, max_overspend=other.max_overspend)
        # Equal price lists may still list their sites in another order, which breaks ties.
        return amended == other and self.prices.sites == other.prices.sites
