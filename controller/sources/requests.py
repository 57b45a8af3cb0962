"""What the log formats share: which requests count, and at which site."""

from collections.abc import Sequence
from functools import lru_cache
from hashlib import blake2b
from ipaddress import IPv6Address, ip_address
from urllib.parse import unquote

from msgspec import Struct

from controller.config.source import SourceSection
from controller.sources.event_json import EventParser, RejectedError
from policies.events import Event, Op

AGENT_PREFIX = "dynrep"


class Request(Struct, gc=False):
    """A successful read, write or delete, as a store logged it."""

    time: float
    op: Op
    key: str
    size: int | None
    version: str | None = None
    bucket: str = ""
    region: str = ""
    address: str = ""
    user: str = ""
    user_agent: str | None = ""  # None where the store leaves it out, so that it could be an agent's


def decode_key(encoded: str) -> str:
    try:
        return unquote(encoded, errors="strict")
    except UnicodeError:
        raise RejectedError("bad_name", f"key: {encoded[:80]!r} does not decode to UTF-8") from None


class Requests:
    def __init__(self, source: SourceSection, sites: Sequence[str]) -> None:
        self._source = source
        self._check = EventParser(sites).check
        self._sites = sorted(sites)
        self._buckets = {bucket: site for site, names in source.buckets.items() for bucket in names}
        self._regions = {site.lower(): site for site in sites}
        self._regions |= {region.lower(): site for site, names in source.regions.items() for region in names}
        networks = [(network, site) for site, listed in source.networks.items() for network in listed]
        self._networks = sorted(networks, key=lambda entry: -entry[0].prefixlen)
        self._network_site = lru_cache(maxsize=16_384)(self._find_network)

    def event(self, request: Request | None) -> Event | None:
        """None for a request that is no demand."""
        source = self._source
        if request is None or self._maybe_an_agents(request):
            return None
        if self._buckets and request.bucket and request.bucket not in self._buckets:
            return None
        # A key that ends in a slash is a console's folder.
        if not request.key.startswith(source.prefix) or request.key.endswith("/"):
            return None
        name = request.key.removeprefix(source.prefix)
        if source.name_with_bucket and request.bucket:
            name = f"{request.bucket}/{name}"
        site = self._site(request) or self.unplaced(request.time, name)
        if site is None:
            clues = {"client": request.address, "region": request.region, "bucket": request.bucket}
            known = ", ".join(f"{kind} {clue[:64]!r}" for kind, clue in clues.items() if clue)
            fix = "source.networks, source.regions or " if known else ""
            detail = f"no site for {known or 'this request'}; set {fix}source.default_site"
            raise RejectedError("unknown_site", f"{detail}, or source.random_seed (--random-sites SEED)")
        return self._check(request.time, name, site, request.size, request.op, request.version)

    def unplaced(self, time: float, name: str) -> str | None:
        """The site of a request that names none. A hash, so that order and restarts change nothing."""
        if self._source.random_seed is None:
            return self._source.default_site
        drawn = f"{self._source.random_seed} {time:.6f} {name}".encode(errors="replace")
        return self._sites[int.from_bytes(blake2b(drawn, digest_size=8).digest()) % len(self._sites)]

    def _maybe_an_agents(self, request: Request) -> bool:
        users = self._source.agent_users
        if users and any(request.user == user or request.user.startswith(f"{user}/") for user in users):
            return True
        if request.user_agent is None:
            return users is None  # to take an agent's drop for a delete would end every other copy
        return request.user_agent.startswith(AGENT_PREFIX)

    def _site(self, request: Request) -> str | None:
        store = self._buckets.get(request.bucket) or self._regions.get(request.region.lower())
        client = self._network_site(request.address[:64]) if self._networks else None
        # A read is wanted where the client is; a write's bytes lie where the bucket is.
        return (client or store) if request.op == "read" else (store or client)

    def _find_network(self, text: str) -> str | None:
        if text.startswith("["):
            text = text[1:].partition("]")[0]
        elif text.count(":") == 1:
            text = text.partition(":")[0]
        try:
            address = ip_address(text)
        except ValueError:
            return None
        if isinstance(address, IPv6Address):
            address = address.ipv4_mapped or address
        return next((site for network, site in self._networks if address in network), None)
