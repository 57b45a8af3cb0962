"""An estimate of the fees for the requests that dynrep's agents make to their stores.

The ledger prices a copy at one PUT and at most one GET. An agent does more: it looks before it writes, reads
a copy through to hash it before it trusts or drops it, and reads and writes large objects in parts. Those
requests stay within a site, so they cost fees and no transfer. The counts are those of a step that succeeds
at its first try. `tests/agent/stores/test_usage.py` holds them to what real agents ask of a real S3 server.

A read adds nothing: it takes the one GET that its client would have made. Only a miss at `/objects` also has
each site look into its store, and that is left out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import ceil

from policies.events import Decision
from policies.terms import Terms

SMALL_BYTES = 2**17
PART_BYTES = 8 * 2**20  # of a read, and the least of an upload
MAX_UPLOAD_PARTS = 10_000


@dataclass(frozen=True)
class Requests:
    """Store requests by the fee that they pay. A HEAD is priced as a GET, and a DELETE is free."""

    gets: int = 0
    puts: int = 0


# For a small object on its own. Receiving uploads the object once, and each other step reads it once. Steps
# that run together, and a server whose checksums are trusted, take fewer.
ADOPTION = Requests(gets=4)
SENDING = Requests(gets=1)
RECEIVING = Requests(gets=2, puts=1)
DROPPING = Requests(gets=2)
VOUCHING = Requests(gets=2)


class OwnRequests:
    """Adds up the fees for one policy's requests, from its decisions."""

    def __init__(self, terms: Terms) -> None:
        self.fees = 0.0  # so far, beyond those that the policy's ledger has
        self._terms = terms
        self._prices = prices = terms.prices
        self._get_fees = {site: prices.get_fees.get(site, 0.0) for site in prices.sites}
        self._holders: dict[str, list[str]] = {}  # by object
        # An object is copied many times at the same fees.
        self._copy_fees = lru_cache(maxsize=4096)(self._find_copy_fees)

    def add(self, decision: Decision) -> None:
        if decision.command == "drop":
            self._drop(decision)
        elif decision.command == "create":
            self._create(decision)
        elif decision.source is not None and decision.reason != "remote_read":
            self._transfer(decision, decision.source)

    def _create(self, decision: Decision) -> None:
        holders = self._holders.setdefault(decision.object, [])
        if not holders:  # any later copy was counted with its transfer
            self.fees += self._reading_fees(ADOPTION, decision.site, decision.size)
        holders.append(decision.site)

    def _transfer(self, decision: Decision, source: str) -> None:
        site = decision.site
        fees, price_of_bytes = self._copy_fees(source, site, decision.size)
        if self._terms.served_remotely:  # the source's GET is in the total or in the second transfer
            booked = self._prices.transfer_cost(source, site, 0)
        else:
            booked = decision.cost - price_of_bytes
        self.fees += fees - booked

    def _find_copy_fees(self, source: str, site: str, size_bytes: int) -> tuple[float, float]:
        """The fees of both agents, and the price of the bytes."""
        fees = self._reading_fees(SENDING, source, size_bytes) + self._receiving_fees(site, size_bytes)
        return fees, self._prices.read_cost(source, site, size_bytes)

    def _drop(self, decision: Decision) -> None:
        holders = self._holders[decision.object]
        holders.remove(decision.site)
        further_parts = _further_parts(decision.size)
        gets = DROPPING.gets + further_parts
        # An old version's copy may be set aside or have a successor, so it is counted the costlier way too.
        if not 0 < decision.size <= SMALL_BYTES or decision.reason in ("deleted", "overwritten"):
            gets += 2  # the agent looks before it reads, and again before it deletes
        self.fees += gets * self._get_fees[decision.site]
        if decision.reason != "deleted":  # or nothing is left to vouch for
            candidates = self._prices.sites if decision.reason == "overwritten" else holders
            self.fees += (VOUCHING.gets + further_parts) * self._witnesses_get_fees(
                decision.object, candidates
            )

    def _witnesses_get_fees(self, name: str, candidates: Sequence[str]) -> float:
        """A decision does not say which sites vouch, so the most expensive that could are taken."""
        rule = self._terms.rule_for(name) if self._terms.rules else None
        if rule is None:
            return max(map(self._get_fees.__getitem__, candidates))
        fees = sorted(self._get_fees[site] for site in candidates if site in rule.counted)
        return sum(fees[-rule.min_copies :])

    def _reading_fees(self, step: Requests, site: str, size_bytes: int) -> float:
        return (step.gets + _further_parts(size_bytes)) * self._get_fees[site]

    def _receiving_fees(self, site: str, size_bytes: int) -> float:
        gets = RECEIVING.gets
        puts = RECEIVING.puts
        if size_bytes > SMALL_BYTES:
            gets += 1  # the agent looks before it fetches
        if size_bytes > PART_BYTES:
            gets += 2  # and again before it begins the upload and before it completes it
            puts = min(ceil(size_bytes / PART_BYTES), MAX_UPLOAD_PARTS) + 2  # with its start and its end
        return gets * self._get_fees[site] + puts * self._prices.put_fees.get(site, 0.0)


def _further_parts(size_bytes: int) -> int:
    return (size_bytes - 1) // PART_BYTES if size_bytes else 0
