"""What people do without dynrep. None has a bound; they are there to measure the saving against."""

from collections.abc import Iterable
from math import inf

from policies.base import Policy
from policies.copies import Copies
from policies.rules import Rule
from policies.terms import DAY_SECONDS


def keep_home_copies(copies: Copies, sites: Iterable[str], rule: Rule) -> None:
    """Keep for ever these of the copies that `home` has under a rule, and none where it allows none."""
    for site in sites:
        copies.keep(site, inf, "home" if site == copies.first else rule.reason_for(site, copies.until))
    for site in [site for site in copies.until if site not in rule.sites]:
        copies.drop(site, "sites")


class Forever(Policy):
    """Every copy that a read makes is kept for ever."""

    def on_birth(self, copies: Copies, site: str, now: float) -> None:
        copies.keep(site, inf)

    def on_read(self, copies: Copies, site: str, now: float) -> None:
        copies.keep(site, inf)

    def on_inherit(self, copies: Copies, now: float) -> None:
        for site in copies.until:
            copies.keep(site, inf)


class Everywhere(Forever):
    """A copy at every site, from birth."""

    def on_birth(self, copies: Copies, site: str, now: float) -> None:
        self.on_inherit(copies, now)

    def on_inherit(self, copies: Copies, now: float) -> None:
        for site in self.prices.sites:
            copies.keep(site, inf, "replicated")


class Home(Policy):
    """One copy, where the version was born, and those that a rule adds. Other sites read it remotely."""

    keeps_home = True

    def on_birth(self, copies: Copies, site: str, now: float) -> None:
        self._stay_home(copies)

    def on_read(self, copies: Copies, site: str, now: float) -> None:
        pass

    def on_inherit(self, copies: Copies, now: float) -> None:
        self._stay_home(copies)

    def _stay_home(self, copies: Copies) -> None:
        binding = copies.binding
        if binding is None or not self.keeps_home:
            copies.keep(copies.first, inf, "home")
            return
        keep_home_copies(copies, binding.home, self.terms.rules[binding.rule])
        for site in [site for site in copies.until if site not in binding.home]:
            copies.drop(site, "expired")


class Fixed(Home):
    """The first copy stays; any other lives a fixed time after a read, as in a cache."""

    keeps_home = False

    def lifetime_seconds(self) -> float:
        return self.terms.fixed_lifetime_seconds

    def on_read(self, copies: Copies, site: str, now: float) -> None:
        if site != copies.first:
            copies.keep(site, now + self.lifetime_seconds())

    def on_inherit(self, copies: Copies, now: float) -> None:
        for site in copies.until:
            self.on_read(copies, site, now)
        super().on_inherit(copies, now)


class Fixed7Days(Fixed):
    def lifetime_seconds(self) -> float:
        return 7 * DAY_SECONDS


class Fixed30Days(Fixed):
    def lifetime_seconds(self) -> float:
        return 30 * DAY_SECONDS


class Fixed90Days(Fixed):
    def lifetime_seconds(self) -> float:
        return 90 * DAY_SECONDS
