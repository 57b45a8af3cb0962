"""An estimate of the fees for the requests that dynrep's agents make to their stores.

The ledger prices a copy at one PUT and at most one GET. An agent does more: it looks before it writes, and
reads a copy through to hash it before it trusts or drops it. Those requests stay within a site, so they
cost fees and no transfer. The counts are those of a step that succeeds at its first try, on an object that
is uploaded in one part.
"""

from dataclasses import dataclass

from policies.events import Decision
from policies.prices import Prices


@dataclass(frozen=True)
class Requests:
    """Store requests by the fee that they pay. A HEAD is priced as a GET, and a DELETE is free."""

    gets: int = 0
    puts: int = 0

    def fees(self, prices: Prices, site: str) -> float:
        return self.gets * prices.get_fees.get(site, 0.0) + self.puts * prices.put_fees.get(site, 0.0)


ADOPTION = Requests(gets=4)
SENDING = Requests(gets=2)
RECEIVING = Requests(gets=4, puts=1)
DROPPING = Requests(gets=5)
VOUCHING = Requests(gets=4)

_BIRTHS = ("first_seen", "written")
_ENDS = ("overwritten", "deleted")


class OwnRequests:
    """Adds up one policy's requests from its decisions."""

    def __init__(self, prices: Prices, served_remotely: bool) -> None:
        self.fees = 0.0  # beyond those in the ledger
        self._prices = prices
        self._served_remotely = served_remotely

    def add(self, decision: Decision) -> None:
        prices = self._prices
        site = decision.site
        if decision.command == "drop":
            self.fees += DROPPING.fees(prices, site)
            if decision.reason != "deleted":
                # A decision does not name the site that vouches, so take the most expensive.
                others = (other for other in prices.sites if other != site)
                self.fees += max((VOUCHING.fees(prices, other) for other in others), default=0.0)
        elif decision.source is None:
            if decision.reason in _BIRTHS:
                self.fees += ADOPTION.fees(prices, site)
        elif decision.reason != "remote_read":
            if self._served_remotely:  # the source's GET is in the total or in the second transfer
                booked = prices.transfer_cost(decision.source, site, 0)
            else:
                booked = decision.cost - prices.read_cost(decision.source, site, decision.size)
            self.fees += SENDING.fees(prices, decision.source) + RECEIVING.fees(prices, site) - booked
