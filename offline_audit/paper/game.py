"""The paper's setting: one object of size 1 that is born at time 0, and sites s1, s2, and so on."""

from collections.abc import Iterable, Sequence

from offline_audit.optimum import Optimum
from policies.copies import Copies
from policies.events import Event
from policies.ledger import Ledger
from policies.placer import Placer
from policies.prices import Prices
from policies.terms import Terms

Read = tuple[float, str]  # a time and a site
_NAME = "object"


def terms_of(rates: Sequence[float], transfer: float, origin: str = "s1") -> Terms:
    return Terms(Prices({f"s{number}": rate for number, rate in enumerate(rates, 1)}, transfer), origin)


class Game:
    """A policy's side, played a read at a time."""

    def __init__(self, terms: Terms, policy: str) -> None:
        self.placer = Placer(Terms(terms.prices, terms.origin, policy), Ledger())
        copies = self.placer.apply(None, "write", Event(0.0, _NAME, terms.origin, 1, "write"), 0.0)
        if copies is None:
            raise RuntimeError("a write left no copy")
        self.copies: Copies = copies

    def play(self, reads: Iterable[Read]) -> None:
        for time, site in reads:
            self.placer.apply(self.copies, "read", Event(time, _NAME, site, 1), time)

    def wait(self, until: float) -> None:
        self.placer.expire(_NAME, self.copies, until)

    def cost(self, horizon: float) -> float:
        self.wait(horizon)
        self.placer.ledger.accrue(self.placer.prices, horizon)
        return self.placer.ledger.total


def optimum_of(terms: Terms, reads: Sequence[Read]) -> float:
    """The optimum up to the last read, as in the paper."""
    optimum = Optimum(terms)
    frontier = optimum.birth(terms.origin, 1, 0.0)
    for time, site in reads:
        optimum.read(frontier, site, time)
    return optimum.cost(frontier, reads[-1][0])


def ratios_of(terms: Terms, reads: Sequence[Read], policies: Iterable[str]) -> dict[str, float]:
    optimum = optimum_of(terms, reads)
    ratios = {}
    for policy in policies:
        game = Game(terms, policy)
        game.play(reads)
        ratios[policy] = game.cost(reads[-1][0]) / optimum
    return ratios
