"""The bill, by site."""

from msgspec import Struct

from policies.prices import Prices


class Account(Struct, gc=False):
    """One site's share. A transfer is charged to the site that receives it."""

    storage: float = 0.0
    transfer: float = 0.0
    copies: int = 0
    size_bytes: int = 0
    hits: int = 0
    misses: int = 0
    byte_seconds: float = 0.0  # corrects `size_bytes` for copies that came or went since `as_of`
    second_transfer: float = 0.0  # see `Terms.served_remotely`; outside the total and the ratio


class Ledger(Struct, gc=False):
    """Copies may be booked in any order of time, so one object's expiries can fire long after another's.

    Storage is priced by `accrue`. Stored: a new field needs a default.
    """

    as_of: float = 0.0
    accounts: dict[str, Account] = {}
    decisions: dict[str, int] = {}  # by "command reason"

    def account(self, site: str) -> Account:
        account = self.accounts.get(site)
        if account is None:
            account = self.accounts[site] = Account()
        return account

    def add_copy(self, site: str, size_bytes: int, now: float) -> Account:
        """Returns the site's account."""
        account = self.accounts.get(site)
        if account is None:
            if not self.accounts:
                self.as_of = now  # small differences keep their precision; Unix times would not
            account = self.account(site)
        account.copies += 1
        account.size_bytes += size_bytes
        account.byte_seconds -= size_bytes * (now - self.as_of)
        return account

    def remove_copy(self, site: str, size_bytes: int, now: float) -> None:
        account = self.accounts[site]
        account.copies -= 1
        account.size_bytes -= size_bytes
        account.byte_seconds += size_bytes * (now - self.as_of)

    def accrue(self, prices: Prices, now: float) -> None:
        """Price storage up to `now`. Every change before `now`, and none after, must have been booked."""
        for site, account in self.accounts.items():
            byte_seconds = account.byte_seconds + account.size_bytes * (now - self.as_of)
            if byte_seconds > 0:  # rounding must not make a counter fall
                account.storage += byte_seconds * prices.rate[site]
            account.byte_seconds = 0.0
        self.as_of = now

    @property
    def storage(self) -> float:
        return sum(account.storage for account in self.accounts.values())

    @property
    def transfer(self) -> float:
        return sum(account.transfer for account in self.accounts.values())

    @property
    def second_transfer(self) -> float:
        return sum(account.second_transfer for account in self.accounts.values())

    @property
    def total(self) -> float:
        return self.storage + self.transfer

    @property
    def size_bytes(self) -> int:
        return sum(account.size_bytes for account in self.accounts.values())
