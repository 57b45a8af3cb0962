"""An estimate of the fees for the requests that dynrep's agents make to their stores.

The ledger prices a copy at one PUT and at most one GET. An agent does more: it looks before it writes, and
reads a copy through to hash it before it trusts or drops it. Those requests stay within a site, so they
cost fees and no transfer. The counts are those of a step that succeeds at its first try, on an object that
is uploaded in one part.
"""

from dataclasses import dataclass

from policies.events import Decision
from policies.prices import Prices
from policies.terms import Terms


@dataclass(frozen=True)
class Requests:
    """Store requests by the fee that they pay. A HEAD is priced as a GET, and a DELETE is free."""

    gets: int = 0
    puts: int = 0

    def fees(self, prices: Prices) -> dict[str, float]:
        """What they cost at each site."""
        return {
            site: self.gets * prices.get_fees.get(site, 0.0) + self.puts * prices.put_fees.get(site, 0.0)
            for site in prices.sites
        }


ADOPTION = Requests(gets=4)
SENDING = Requests(gets=2)
RECEIVING = Requests(gets=4, puts=1)
DROPPING = Requests(gets=5)
VOUCHING = Requests(gets=4)


class OwnRequests:
    """Adds up the fees for one policy's requests, from its decisions."""

    def __init__(self, terms: Terms) -> None:
        self.fees = 0.0  # beyond those that the ledger has
        self._terms = terms
        self._holders: dict[str, list[str]] = {}  # by object
        prices = terms.prices
        self._adoption = ADOPTION.fees(prices)
        self._sending = SENDING.fees(prices)
        self._receiving = RECEIVING.fees(prices)
        self._dropping = DROPPING.fees(prices)
        self._vouching = VOUCHING.fees(prices)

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
            self.fees += self._adoption[decision.site]
        holders.append(decision.site)

    def _transfer(self, decision: Decision, source: str) -> None:
        prices = self._terms.prices
        site = decision.site
        if self._terms.served_remotely:  # the source's GET is in the total or in the second transfer
            booked = prices.transfer_cost(source, site, 0)
        else:
            booked = decision.cost - prices.read_cost(source, site, decision.size)
        self.fees += self._sending[source] + self._receiving[site] - booked

    def _drop(self, decision: Decision) -> None:
        holders = self._holders[decision.object]
        holders.remove(decision.site)
        self.fees += self._dropping[decision.site]
        # A decision does not say which site vouches, so the most expensive that could is taken.
        if decision.reason == "overwritten":
            self.fees += max(self._vouching.values())
        elif decision.reason != "deleted":
            self.fees += max(self._vouching[holder] for holder in holders)
