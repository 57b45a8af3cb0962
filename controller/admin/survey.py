"""Finds the buckets, regions and clients in logs, and proposes sites for them. `dynrep init --from` uses it.

A log says where its buckets are, but not where its clients are, and every saving rests on that. So the
proposal leans towards no saving: a client is taken to be beside the bucket that it reads most, unless it is a
busy public network that never writes, or a busy CDN edge. Each of those gets a site whose name marks it as a
guess, and a replay says so until the user renames it.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from ipaddress import ip_network
from typing import NamedTuple

from controller.config.source import GUESSED_SITE_PREFIX, SourceSection
from controller.errors import UsageError
from controller.sources.demand import AGENT_PREFIX
from controller.sources.files.listing import find_files
from controller.sources.files.progress import Progress
from controller.sources.files.reader import FileFlags, FileReader
from controller.sources.files.tally import Tally
from controller.sources.findings import Findings
from controller.sources.requests import LogEntry, LoggedRequest
from controller.sources.site_rules import parse_address
from policies.events import Event

HOME = "home"  # the site of buckets whose region the log does not give
MAX_LISTED_CLIENTS = 12
MAX_GUESSED_SITES = 5
MIN_GUESSED_SHARE = 0.01  # of the bytes read
# Not `is_private`, which also takes in ranges that are merely reserved.
_PRIVATE_IPV4 = ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10", "127.0.0.0/8")
_PRIVATE_NETWORKS = [ip_network(text) for text in (*_PRIVATE_IPV4, "fc00::/7", "::1/128")]
_SITE_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")


class _Store(NamedTuple):
    bucket: str
    region: str


@dataclass(frozen=True)
class Clients:
    """A network of clients, or a CDN's edge location."""

    name: str
    is_edge: bool = False
    is_private: bool = False

    @property
    def label(self) -> str:
        """Its name, fit to be part of a site's."""
        return re.sub(r"[^a-z0-9]+", "-", self.name.partition("/")[0].lower()).strip("-")


@dataclass(frozen=True)
class PlacedClients:
    clients: Clients
    site: str
    share: float  # of the bytes read


@dataclass(frozen=True)
class Proposal:
    """What a config should say. The first of `sites` is the origin."""

    sites: list[str]
    buckets: dict[str, list[str]]  # by site
    clients: list[PlacedClients]  # the busiest first
    keys_are_shared: bool  # some key is in several buckets
    log_format: str | None  # if all the logs have the same


def survey_logs(names: Sequence[str], flags: FileFlags, tally: Tally) -> Proposal:
    survey = Survey()
    source = SourceSection(default_site=HOME)
    reader = FileReader(
        source, None, tally, flags.columns, flags.file_format, flags.encoding, survey.add_request
    )
    files = find_files(names, tally)
    with Progress("requests read") as progress:
        for events in reader.read_files(files, progress):
            survey.add_events(events)
            progress.count = survey.requests
        if not survey.requests:
            raise UsageError(f"found no successful read, write or delete in {', '.join(names)}")
    return survey.propose(reader.log_formats)


@dataclass
class Survey:
    """Counts what it is shown, and proposes sites from that."""

    requests: int = 0
    _store_requests: Counter[_Store] = field(default_factory=Counter)
    _bytes_read: defaultdict[Clients, Counter[_Store]] = field(default_factory=lambda: defaultdict(Counter))
    _writers: set[Clients] = field(default_factory=set)
    _named_sites: Counter[str] = field(default_factory=Counter)
    _keys: Findings = field(default_factory=Findings)

    def add_request(self, entry: LogEntry) -> None:
        if not isinstance(entry, LoggedRequest) or (entry.user_agent or "").startswith(AGENT_PREFIX):
            return
        self.requests += 1
        store = _Store(entry.bucket, entry.region.lower())
        self._store_requests[store] += 1
        if entry.bucket:
            self._keys.see_key(entry.key, entry.bucket, None)
        if entry.site:
            self._named_sites[entry.site] += 1
        clients = _network_of(entry.address)
        if entry.client_region.isalnum():
            clients = Clients(entry.client_region, is_edge=True)
        if clients is None or entry.from_cache:
            return
        if entry.op == "read":
            self._bytes_read[clients][store] += (entry.size or 0) if entry.sent is None else entry.sent
        else:
            self._writers.add(clients)

    def add_events(self, events: Iterable[Event]) -> None:
        """The rows of a table, which name their sites."""
        for event in events:
            self.requests += 1
            self._named_sites.update(filter(None, (event.site, event.served_by)))

    def propose(self, log_formats: set[str]) -> Proposal:
        site_of = self._sites_of_stores()
        buckets: defaultdict[str, set[str]] = defaultdict(set)
        for store, site in site_of.items():
            if store.bucket and store.bucket.isprintable():
                buckets[site].add(store.bucket)
        named = [name.strip() for name, _ in self._named_sites.most_common()]
        clients = self._place_clients(site_of)
        sites: dict[str, str] = {}
        for site in [*site_of.values(), *named, *(placed.site for placed in clients)]:
            if _SITE_NAME.fullmatch(site):
                sites.setdefault(site.lower(), site)
        return Proposal(
            sites=list(sites.values()) or [HOME],
            buckets={site: sorted(names) for site, names in buckets.items()},
            clients=clients,
            keys_are_shared=bool(self._keys.shared_keys),
            log_format=min(log_formats) if len(log_formats) == 1 else None,
        )

    def _sites_of_stores(self) -> dict[_Store, str]:
        """The busiest first. Only some of a bucket's requests may show its region."""
        stores = [store for store, _ in self._store_requests.most_common()]
        regions: dict[str, str] = {}
        for store in stores:
            if _SITE_NAME.fullmatch(store.region):
                regions.setdefault(store.bucket, store.region)
        return {store: regions.get(store.bucket, HOME) for store in stores}

    def _place_clients(self, site_of: dict[_Store, str]) -> list[PlacedClients]:
        totals = Counter({clients: read.total() for clients, read in self._bytes_read.items()})
        all_bytes = max(totals.total(), 1)
        placed = []
        guesses = 0
        for clients, count in totals.most_common(MAX_LISTED_CLIENTS):
            share = count / all_bytes
            [(store, _)] = self._bytes_read[clients].most_common(1)
            site = site_of[store]
            seems_far = not clients.is_private and clients not in self._writers
            if seems_far and share >= MIN_GUESSED_SHARE and guesses < MAX_GUESSED_SITES:
                guesses += 1
                site = GUESSED_SITE_PREFIX + clients.label
            elif clients.is_edge:
                continue
            placed.append(PlacedClients(clients, site, share))
        return placed


@lru_cache(maxsize=16_384)
def _network_of(text: str) -> Clients | None:
    """A private network is cut as a VPC usually is, and a public one as a provider assigns it."""
    address = parse_address(text[:64].partition("%")[0])
    if address is None:
        return None
    is_private = any(address in network for network in _PRIVATE_NETWORKS)
    ipv4_bits = 16 if is_private else 24
    bits = 48 if address.version == 6 else ipv4_bits
    return Clients(str(ip_network((address, bits), strict=False)), is_private=is_private)
