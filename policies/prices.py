"""What storage and transfers cost."""

from dataclasses import dataclass
from functools import cached_property


@dataclass(frozen=True)
class Prices:
    """A price list, in the units that the user wrote it in.

    `storage` is per `unit_bytes` and `unit_seconds`, in the config's order; `transfer` is per `unit_bytes`.
    """

    storage: dict[str, float]
    transfer: float
    unit_bytes: float = 1.0
    unit_seconds: float = 1.0

    @cached_property
    def sites(self) -> tuple[str, ...]:
        return tuple(self.storage)

    @cached_property
    def cheapest(self) -> str:
        """The first site with the lowest storage price."""
        return min(self.storage, key=self.storage.__getitem__)

    @cached_property
    def rate(self) -> dict[str, float]:
        """The cost of one byte for one second."""
        return {site: price / self.unit_bytes / self.unit_seconds for site, price in self.storage.items()}

    @cached_property
    def break_even_seconds(self) -> dict[str, float]:
        """How long a copy can be kept for the price of one transfer."""
        return {site: self.transfer * self.unit_seconds / price for site, price in self.storage.items()}

    @cached_property
    def expiry_rank(self) -> dict[str, int]:
        """The order of copies that expire together: the dearer first, then the later in the config."""
        order = sorted(self.storage, key=self.storage.__getitem__)
        return {site: rank for rank, site in enumerate(reversed(order))}

    def transfer_cost(self, source: str, site: str, size_bytes: int) -> float:
        return self.transfer * size_bytes / self.unit_bytes

    def sources(self, holders: list[str], site: str) -> list[str]:
        """`holders`, best source for `site` first."""
        return sorted(holders, key=self.expiry_rank.__getitem__, reverse=True)
