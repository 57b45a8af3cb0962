"""The desired copies of one version, as a policy sees and changes them."""

from math import inf

from msgspec import Struct

from policies.last_copy import may_drop


class PolicyError(Exception):
    """A policy asked for something that the model forbids."""


class Binding(Struct, array_like=True, gc=False):
    """What a version under a placement rule carries besides its copies. Stored: add fields at the end."""

    rule: int  # its place among `Terms.rules`
    home: tuple[str, ...]  # where `home` keeps this version
    wishes: dict[str, float]  # the copies as the policy sees them
    idle_at: float = inf  # from then on, the policy wishes a copy only because it cannot drop the last one


class Copies(Struct, array_like=True, gc=False):
    """Stored: add fields at the end, with defaults.

    `until` maps each site with a copy to its expiry; change it only through `keep` and `drop`.
    `memo` is the policy's own, and is stored with the object.
    """

    size: int
    until: dict[str, float]
    memo: dict[str, float] = {}
    due: float = inf  # no copy expires before this
    moves: list[tuple[str, str, list[str] | None]] = []  # site, reason and, for a new copy, who could send it
    first: str = ""  # where the version was born
    pinned: bool = False  # by `keep_origin`: the copy at `first` never expires, and `drop` leaves it
    binding: Binding | None = None  # None for an object with no placement rule

    def with_wishes(self, wishes: dict[str, float]) -> "Copies":
        """What a policy is shown of a version under a rule. It changes `wishes` and the memo in place."""
        return Copies(self.size, wishes, self.memo, self.due, [], self.first, self.pinned, self.binding)

    def keep(self, site: str, until: float, reason: str = "miss") -> None:
        """Hold a copy at `site` until then. If it has none, one is transferred there for `reason`."""
        if site not in self.until:
            self.moves.append((site, reason, list(self.until)))
        elif self.pinned and site == self.first:
            return
        self.until[site] = until
        if until < self.due:
            self.due = until

    def drop(self, site: str, reason: str) -> None:
        if self.pinned and site == self.first:
            return
        if site not in self.until:
            raise PolicyError(
                f"a policy tried to drop a copy that does not exist (at {site}, for {reason!r})"
            )
        if not may_drop(len(self.until) - 1):
            raise PolicyError(f"a policy tried to drop the only copy (at {site}, for {reason!r})")
        del self.until[site]
        self.moves.append((site, reason, None))
