"""What the running policy is proven to keep, and when the audit must stop holding it to that.

There are two kinds of guarantee. A bound limits the cost by a multiple of the optimum, and a promise limits
it by a multiple of what `home` would cost. An alarm is to mean a fault, never an unlucky workload, so a
guarantee is withdrawn for the rest of a baseline as soon as something happens that its proof does not cover.
"""

from msgspec.structs import replace

from offline_audit.books import Books
from policies.base import Policy
from policies.registry import make_policy
from policies.terms import Terms


def running_policy(terms: Terms) -> Policy:
    try:
        return make_policy(terms)
    except LookupError:  # a plug-in of the past, uninstalled since; what it guaranteed is unknown
        return Policy(terms)


def promised_overspend(policy: Policy) -> float | None:
    """A plug-in may know nothing of rules, and then has no say in the copies that they add."""
    return policy.max_overspend() if policy.keeps_home or not policy.terms.rules else None


class Guarantees:
    """Keeps the bound, its allowance and the promise in `books` true.

    Windows that are closed already share the books' basis, so a change to it makes a new one.
    """

    def __init__(self, books: Books, policy: Policy, exact_optimum: bool) -> None:
        self._books = books
        self._policy = policy
        self._prices = policy.prices
        self._bounds = {site: self._proven_bound(site, exact_optimum) for site in self._prices.sites}
        self._ignores_ranges = type(policy).on_range_read is Policy.on_range_read

    def start(self) -> None:
        """Call once, at a baseline."""
        self._books.basis.bound = self._bounds[self._policy.terms.origin]
        self._books.basis.max_overspend = promised_overspend(self._policy)

    def require_bound_for(self, home: str) -> None:
        """Withdraw the bound unless it holds for versions born at `home`."""
        claimed = self._books.basis.bound
        proven = self._bounds[home]
        if claimed is not None and (proven is None or proven > claimed):
            self._books.basis = replace(self._books.basis, bound=None)

    def withdraw_promise(self) -> None:
        self._books.basis = replace(self._books.basis, max_overspend=None)

    def note_birth(self, home: str, size_bytes: int) -> None:
        if self._bounds[home] != self._books.basis.bound:
            self.require_bound_for(home)
        if self._books.basis.bound is not None:
            self._books.allowance += self._policy.allowance(home, size_bytes)

    def note_range_read(self, site: str, unread_bytes: int) -> None:
        """Bounds are proven for whole reads, whose optimum is higher by at most the bytes left unread.

        That helps only with a policy that decides alike for a range and for a whole read.
        """
        books = self._books
        bound = books.basis.bound
        if bound is None:
            return
        if not self._ignores_ranges:
            books.basis = replace(books.basis, bound=None)
            return
        sources = self._prices.tariffs[site]
        books.allowance += bound * max(self._prices.read_cost(a, site, unread_bytes) for a in sources)
        if not books.basis.has_ranges:
            books.basis = replace(books.basis, has_ranges=True)

    def _proven_bound(self, home: str, exact_optimum: bool) -> float | None:
        # A plug-in may still claim a bound from when a remote read cost as much as a copy.
        if self._prices.has_fees:
            return None
        # No bound is proven under a rule, and the ledger does not tell the other objects' costs apart.
        if self._policy.terms.rules:
            return None
        # The lower bound is the optimum itself if a copy must stay at every site's cheapest source.
        if exact_optimum or (self._policy.terms.pins_all and self._prices.is_cheapest_source(home)):
            return self._policy.bound_for(home)
        return None
