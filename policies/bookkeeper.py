"""Checks the moves that a policy has made, prices them in the ledger, and reports each as a `Decision`."""

from collections.abc import Callable

from policies.copies import Copies, PolicyError
from policies.events import Action, Decision
from policies.ledger import Ledger
from policies.terms import Terms

FREE = 0.0  # passed in place of the default cost, which `--commands` would leave out


class Bookkeeper:
    def __init__(self, terms: Terms, ledger: Ledger, on_decision: Callable[[Decision], None] | None) -> None:
        self._terms = terms
        self._prices = terms.prices
        self._ledger = ledger
        self._on_decision = on_decision
        self._count_keys = _CountKeys()

    def begin(self, name: str, site: str, size_bytes: int, now: float, reason: str) -> None:
        """Book a version's first copy."""
        self._ledger.add_copy(site, size_bytes, now)
        self._decide(now, "create", name, site, reason, size_bytes)

    def end(self, name: str, copies: Copies, now: float, reason: str) -> None:
        for site in copies.until:
            self._ledger.remove_copy(site, copies.size, now)
            self._decide(now, "drop", name, site, reason, copies.size)

    def miss(self, name: str, copies: Copies, site: str, sent: int, now: float) -> None:
        """Book a read at a site that had no copy, with the moves that the policy made on seeing it."""
        account = self._ledger.account(site)  # first, since accounts are summed in their order
        if self._terms.served_remotely and copies.moves:
            self._logged_miss(name, copies, site, sent, now)
        elif self.book(name, copies, now, site) is None:
            self.read_remotely(name, copies, site, sent, now)
        else:
            account.misses += 1

    def _logged_miss(self, name: str, copies: Copies, site: str, sent: int, now: float) -> None:
        account = self._ledger.accounts[site]
        served = self._logged_cost(copies, site, sent)
        source = self.book(name, copies, now, site)
        if source is None:
            unbooked = served - self.read_remotely(name, copies, site, sent, now)
        else:
            account.misses += 1
            unbooked = served + self._prices.get_fees.get(source, 0.0)
        if unbooked > 0:
            account.second_transfer += unbooked

    def _logged_cost(self, copies: Copies, site: str, sent: int) -> float:
        """The price of a read that a log reports, and that was served before the policy's moves.

        A range may be the first part of a download. The log's later parts will count as hits on a new copy,
        though they too were served before it existed, so making one is charged as after a whole read.
        """
        holders = set(copies.until)
        for moved, _, sources in reversed(copies.moves):
            if sources is None:
                holders.add(moved)
            else:
                holders.discard(moved)
                sent = copies.size
        return self._prices.read_cost(self._prices.read_source(holders, site), site, sent)

    def read_remotely(self, name: str, copies: Copies, site: str, sent: int, now: float) -> float:
        """Book a miss that made no copy at its site, and return its cost. It is packed for speed."""
        source, price = self._prices.cheapest_read(copies.until, site)
        cost = price * sent / self._prices.unit_bytes
        ledger = self._ledger
        account = ledger.accounts.get(site) or ledger.account(site)
        account.misses += 1
        account.transfer += cost
        counts = ledger.decisions
        counts["transfer remote_read"] = counts.get("transfer remote_read", 0) + 1
        if self._on_decision is not None:
            part = sent if sent < copies.size else None
            self._on_decision(
                Decision(now, "transfer", name, site, "remote_read", copies.size, source, part, cost)
            )
        return cost

    def check_expiries(self, name: str, copies: Copies, now: float) -> None:
        if copies.due < now and min(copies.until.values()) < now:
            raise PolicyError(f"policy {self._terms.policy} set an expiry of {name!r} in the past")

    def book(self, name: str, copies: Copies, now: float, reader: str | None = None) -> str | None:
        """Book the policy's moves. If one gave `reader` the copy that it missed, returns its source."""
        if copies.due < now:
            self.check_expiries(name, copies, now)
        prices = self._prices
        size = copies.size
        readers_source = None
        for site, reason, holders in copies.moves:
            if holders is None:
                self._ledger.remove_copy(site, size, now)
                self._decide(now, "drop", name, site, reason, size)
                continue
            if site not in prices.storage:
                raise PolicyError(
                    f"policy {self._terms.policy} put {name!r} at {site!r}, which is not a site"
                )
            if site == reader and readers_source is None:
                source, price = prices.cheapest_read(holders, site)
                cost = price * size / prices.unit_bytes + prices.put_fees.get(site, 0.0)  # `copy_cost`
                readers_source = source
            else:
                source, cost = prices.cheapest_transfer(holders, site, size)
            self._ledger.add_copy(site, size, now).transfer += cost
            _, transfer_key, create_key = self._count_keys[reason]
            counts = self._ledger.decisions
            counts[transfer_key] = counts.get(transfer_key, 0) + 1
            counts[create_key] = counts.get(create_key, 0) + 1
            if self._on_decision is not None:
                self._on_decision(Decision(now, "transfer", name, site, reason, size, source, None, cost))
                self._on_decision(Decision(now, "create", name, site, reason, size, None, None, FREE))
        copies.moves.clear()
        return readers_source

    def _decide(self, now: float, action: Action, name: str, site: str, reason: str, size: int) -> None:
        """Count and report a drop, or a version's first copy."""
        drop_key, _, create_key = self._count_keys[reason]
        key = drop_key if action == "drop" else create_key
        counts = self._ledger.decisions
        counts[key] = counts.get(key, 0) + 1
        if self._on_decision is not None:
            self._on_decision(Decision(now, action, name, site, reason, size, None, None, FREE))


class _CountKeys(dict[str, tuple[str, str, str]]):
    """For each reason, its keys in `Ledger.decisions`."""

    def __missing__(self, reason: str) -> tuple[str, str, str]:
        keys = self[reason] = f"drop {reason}", f"transfer {reason}", f"create {reason}"
        return keys
