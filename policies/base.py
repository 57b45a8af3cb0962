"""The interface of a policy."""

from policies.copies import Copies
from policies.prices import Prices


class Policy:
    """Decides where copies live and for how long.

    A policy must be deterministic. Expiries of different objects fire in no fixed order, so `on_expiry`
    may use only its arguments and the prices. The defaults keep a copy for one break-even time after a read.
    """

    def __init__(self, prices: Prices) -> None:
        self.prices = prices

    def bound(self) -> float | None:
        """The proven worst ratio of cost to optimum, if there is one."""
        return None

    def allowance(self, site: str, size_bytes: int) -> float:
        """What a version born at `site` may cost beyond `bound` times its optimum."""
        return 0.0

    def on_birth(self, copies: Copies, site: str, now: float) -> None:
        """A version appeared, with its only copy at `site`."""
        copies.keep(site, now + self.prices.break_even_seconds[site])

    def on_read(self, copies: Copies, site: str, now: float) -> None:
        """`site` read the object. A miss costs one transfer, whether or not a copy is kept."""
        copies.keep(site, now + self.prices.break_even_seconds[site])

    def on_expiry(self, copies: Copies, site: str, now: float) -> None:
        """The copy at `site` reached its expiry: drop it, or keep it until later."""
        raise NotImplementedError

    def on_inherit(self, copies: Copies, now: float) -> None:
        """Take over copies that were placed under other prices or another policy. `memo` is empty."""
        for site in list(copies.until):
            copies.keep(site, now + self.prices.break_even_seconds[site])

    def save(self) -> bytes:
        """What the policy has learnt across objects, to be stored with each batch."""
        return b""

    def restore(self, saved: bytes) -> None:
        """Take back what `save` returned under the same prices."""
