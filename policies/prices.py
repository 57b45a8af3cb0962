"""What storage and transfers cost."""

from collections.abc import Container, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from math import inf


@dataclass(frozen=True)
class Prices:
    """A price list, in the units that the user wrote it in. Stored: a new field needs a default.

    `storage` is per `unit_bytes` and `unit_seconds`, in the config's order. `transfer` is per `unit_bytes`,
    and holds wherever `routes[source][site]` does not say otherwise.

    Bytes cross between sites in three ways. A remote read pays for the bytes that it takes (`read_cost`).
    A copy made by a read pays for the whole object and the receiving site's PUT (`copy_cost`). A move that
    no reader caused also pays the source's GET (`transfer_cost`). The reader's own GET is never counted,
    since it is paid wherever the bytes are.
    """

    storage: dict[str, float]
    transfer: float
    unit_bytes: float = 1.0
    unit_seconds: float = 1.0
    routes: dict[str, dict[str, float]] = field(default_factory=dict)
    get_fees: dict[str, float] = field(default_factory=dict)
    put_fees: dict[str, float] = field(default_factory=dict)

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
    def tariffs(self) -> dict[str, dict[str, tuple[float, float]]]:
        """The price per `unit_bytes` and the fee of a transfer, by receiving site and then by source."""
        return {
            site: {
                source: (
                    self.routes.get(source, {}).get(site, self.transfer),
                    self.get_fees.get(source, 0.0) + self.put_fees.get(site, 0.0),
                )
                for source in self.sites
                if source != site or len(self.sites) == 1
            }
            for site in self.sites
        }

    @cached_property
    def uniform(self) -> bool:
        """Whether moving an object costs the same between any two sites."""
        return len({tariff for inbound in self.tariffs.values() for tariff in inbound.values()}) == 1

    @cached_property
    def has_fees(self) -> bool:
        return any(self.get_fees.values()) or any(self.put_fees.values())

    @cached_property
    def break_even_seconds(self) -> dict[str, float]:
        """How long a copy can be kept for the cheapest transfer to its site, fees aside. Infinite if free."""
        return {
            site: min(self.tariffs[site].values())[0] * self.unit_seconds / price if price else inf
            for site, price in self.storage.items()
        }

    @cached_property
    def expiry_rank(self) -> dict[str, int]:
        """The order of copies that expire together: the more expensive first, then the later listed."""
        order = sorted(self.storage, key=self.storage.__getitem__)
        return {site: rank for rank, site in enumerate(reversed(order))}

    def read_cost(self, source: str, site: str, sent_bytes: int) -> float:
        """What it costs `site` to read so many bytes from `source` and keep nothing."""
        price, _ = self.tariffs[site].get(source) or (self.transfer, 0.0)
        return price * sent_bytes / self.unit_bytes

    def copy_cost(self, source: str, site: str, size_bytes: int) -> float:
        """What a new copy costs when a read at `site` makes it. It serves that read too."""
        return self.read_cost(source, site, size_bytes) + self.put_fees.get(site, 0.0)

    def transfer_cost(self, source: str, site: str, size_bytes: int) -> float:
        """What a new copy costs when no read at `site` asked for it."""
        price, fee = self.tariffs[site].get(source) or (self.transfer, 0.0)
        return price * size_bytes / self.unit_bytes + fee

    def dearest_transfer(self, size_bytes: int) -> float:
        """The most that one transfer can cost; with uniform prices, what each costs."""
        sites = self.sites[:1] if self.uniform else self.sites
        return max(self.transfer_cost(a, b, size_bytes) for b in sites for a in self.tariffs[b])

    def refetch_cost(self, holders: Iterable[str], site: str, size_bytes: int) -> float:
        """The cheapest transfer to `site` from another holder or, with none, the highest from any site."""
        inbound = self.tariffs[site]
        least = inf
        for source in holders:  # a measured hot loop
            if source != site:
                price, fee = inbound.get(source) or (self.transfer, 0.0)
                cost = price * size_bytes / self.unit_bytes + fee
                if cost < least:
                    least = cost
        return least if least < inf else self.dearest_refetch(site, size_bytes)

    def dearest_refetch(self, site: str, size_bytes: float) -> float:
        """The most that a transfer to `site` can cost."""
        most = 0.0
        for price, fee in self._distinct_tariffs[site]:
            cost = price * size_bytes / self.unit_bytes + fee
            if cost > most:
                most = cost
        return most

    @cached_property
    def _distinct_tariffs(self) -> dict[str, tuple[tuple[float, float], ...]]:
        return {site: tuple(set(inbound.values())) for site, inbound in self.tariffs.items()}

    @cached_property
    def per_byte(self) -> dict[str, dict[str, float]]:
        """What a read costs for each byte, by source and then by reader. A site's own copy is free."""
        return {
            source: {site: 0.0 if site == source else self.read_cost(source, site, 1) for site in self.sites}
            for source in self.sites
        }

    @cached_property
    def read_order(self) -> dict[str, tuple[str, ...]]:
        """For each site, the others as sources of a read: the cheapest first, and then as in `sources`."""
        ranked = sorted(self.sites, key=self.expiry_rank.__getitem__, reverse=True)
        return {
            site: tuple(sorted((other for other in ranked if other in inbound), key=lambda a: inbound[a][0]))
            for site, inbound in self.tariffs.items()
        }

    @cached_property
    def read_offers(self) -> dict[str, tuple[tuple[str, float], ...]]:
        """`read_order`, with each source's price per `unit_bytes`."""
        return {
            site: tuple((source, self.tariffs[site][source][0]) for source in sources)
            for site, sources in self.read_order.items()
        }

    def cheapest_read(self, holders: Container[str], site: str) -> tuple[str, float]:
        """The holder from which a read at `site`, which has no copy, costs the least, and its price."""
        for offer in self.read_offers[site]:
            if offer[0] in holders:
                return offer
        raise LookupError(f"no other site holds a copy for {site} to read")

    def read_source(self, holders: Container[str], site: str) -> str:
        return self.cheapest_read(holders, site)[0]

    def can_stand_in(self, site: str, home: str) -> bool:
        """Whether a copy at `site` costs no more than one at `home`, both to store and for anyone to read."""
        return site in self._stand_ins[home]

    @cached_property
    def _stand_ins(self) -> dict[str, set[str]]:
        def price(source: str, reader: str) -> float:
            return 0.0 if source == reader else self.tariffs[reader][source][0]

        return {
            home: {
                site
                for site in self.sites
                if self.rate[site] <= self.rate[home]
                and all(price(site, reader) <= price(home, reader) for reader in self.sites)
            }
            for home in self.sites
        }

    def is_cheapest_source(self, source: str) -> bool:
        """Whether no site can get an object from anywhere else for less, fees aside."""
        return all(
            inbound[source][0] == min(inbound.values())[0]
            for site, inbound in self.tariffs.items()
            if site != source
        )

    def cheapest_transfer(self, holders: Iterable[str], site: str, size_bytes: int) -> tuple[str, float]:
        """The first of `sources`, and the `transfer_cost` from it."""
        rank = self.expiry_rank
        best = ""
        least = inf
        for source in holders:
            cost = self.transfer_cost(source, site, size_bytes)
            if not best or cost < least or (cost == least and rank[source] > rank[best]):
                best = source
                least = cost
        return best, least

    def sources(self, holders: list[str], site: str, size_bytes: int | None = None) -> list[str]:
        """`holders`, best source for `site` first. The size weighs fees; the default is `unit_bytes`."""
        ranked = sorted(holders, key=self.expiry_rank.__getitem__, reverse=True)
        if not self.uniform:
            size = int(self.unit_bytes) if size_bytes is None else size_bytes
            ranked.sort(key=lambda source: self.transfer_cost(source, site, size))
        return ranked
