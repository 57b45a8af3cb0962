"""Finds the site of a client's address, a bucket or a region."""

from collections.abc import Sequence
from functools import lru_cache
from hashlib import blake2b
from ipaddress import IPv4Address, IPv6Address, ip_address

from controller.config.source import SourceSection


class SiteRules:
    """The `networks`, `buckets` and `regions` of the config, and what it says to do where none applies."""

    def __init__(self, source: SourceSection, sites: Sequence[str]) -> None:
        self._source = source
        self._sites = sorted(sites)
        self.buckets = {bucket: site for site, names in source.buckets.items() for bucket in names}
        self._regions = {site.lower(): site for site in sites}
        self._regions |= {region.lower(): site for site, names in source.regions.items() for region in names}
        networks = [(network, site) for site, listed in source.networks.items() for network in listed]
        self._networks = sorted(networks, key=lambda entry: -entry[0].prefixlen)
        self._network_site = lru_cache(maxsize=16_384)(self._find_network)

    def of_client(self, address: str) -> str | None:
        return self._network_site(address[:64]) if self._networks else None

    def of_store(self, bucket: str, region: str) -> str | None:
        if bucket in self.buckets:
            return self.buckets[bucket]
        return self.of_region(region)

    def of_region(self, region: str) -> str | None:
        return self._regions.get(region.lower())

    def guess(self, time: float, name: str) -> str | None:
        """The site of an event that names none. A hash, so that order and restarts change nothing."""
        if self._source.random_seed is None:
            return self._source.default_site
        drawn = f"{self._source.random_seed} {time:.6f} {name}".encode(errors="replace")
        return self._sites[int.from_bytes(blake2b(drawn, digest_size=8).digest()) % len(self._sites)]

    def _find_network(self, text: str) -> str | None:
        address = parse_address(text)
        if address is None:
            return None
        return next((site for network, site in self._networks if address in network), None)


def parse_address(text: str) -> IPv4Address | IPv6Address | None:
    """A client's address, with or without its port."""
    if text.startswith("["):
        text = text[1:].partition("]")[0]
    elif text.count(":") == 1:
        text = text.partition(":")[0]
    try:
        address = ip_address(text)
    except ValueError:
        return None
    if isinstance(address, IPv6Address) and address.ipv4_mapped:
        return address.ipv4_mapped
    return address
