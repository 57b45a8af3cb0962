"""What it would cost to move every version to one site at its birth, and to keep no other copy.

No baseline moves data, though an engineer could. Where one site is cheap to keep data at or to leave, that
single move may save as much as any policy, and a replay must say so.
"""

from collections import Counter
from collections.abc import Iterable

from policies.events import Event, bytes_sent
from policies.lifecycle import Verdict
from policies.terms import Terms


class OneSite:
    """Adds up bytes by site, from which each site's bill follows. The caller numbers the objects."""

    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        self._sizes: dict[int, int] = {}  # of the live versions
        self._births: dict[int, float] = {}  # their times
        self._ended_byte_seconds = 0.0
        self._versions_born: Counter[str] = Counter()
        self._bytes_born: Counter[str] = Counter()
        self._bytes_read = dict.fromkeys(terms.prices.sites, 0)

    def feed(self, judged: Iterable[tuple[int, Verdict, Event, float]]) -> None:
        """Takes each event with its object's number, its verdict and its effective time."""
        sizes = self._sizes
        bytes_read = self._bytes_read
        for number, verdict, event, now in judged:
            if verdict in ("first_read", "write", "delete"):
                self._replace(number, verdict, event, now)
            if verdict in ("read", "first_read"):
                bytes_read[event.site] += bytes_sent(event, sizes[number])

    def bills(self, horizon: float) -> dict[str, float]:
        """By the site that keeps everything."""
        prices = self._terms.prices
        live = sum(size * (horizon - self._births[number]) for number, size in self._sizes.items())
        byte_seconds = self._ended_byte_seconds + live
        return {
            site: prices.rate[site] * byte_seconds + self._moves_to(site) + self._reads_from(site)
            for site in prices.sites
        }

    def _moves_to(self, site: str) -> float:
        prices = self._terms.prices
        return sum(
            count * prices.transfer_cost(home, site, 0) + prices.read_cost(home, site, self._bytes_born[home])
            for home, count in self._versions_born.items()
            if home != site
        )

    def _reads_from(self, site: str) -> float:
        price = self._terms.prices.read_cost
        return sum(price(site, reader, count) for reader, count in self._bytes_read.items() if reader != site)

    def _replace(self, number: int, verdict: Verdict, event: Event, now: float) -> None:
        if number in self._sizes:
            self._ended_byte_seconds += self._sizes.pop(number) * (now - self._births.pop(number))
        if verdict != "delete":
            home = event.site if verdict == "write" else self._terms.first_seen_at(event)
            self._sizes[number] = event.size
            self._births[number] = now
            self._versions_born[home] += 1
            self._bytes_born[home] += event.size
