"""The counterexamples of section 3, the tight examples of section 5, and the adversary of Theorem 1."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, nextafter

from offline_audit.paper.game import Game, Read, optimum_of, ratios_of, terms_of

TRANSFER = 1000.0
SMALL = 1e-3  # the paper's epsilon
ROUNDS = 2000
ADVERSARY_RATE = 5.0  # the theorem needs more than 4


@dataclass(frozen=True)
class Example:
    """Each policy's ratio on one example. The paper says that the ratio of `policy` tends to `limit`."""

    name: str
    policy: str
    limit: float
    ratios: dict[str, float]


@dataclass(frozen=True)
class Duel:
    """The adversary's one read, chosen from what the policy did."""

    policy: str
    dropped_at: float | None
    read_site: str
    read_at: float
    ratio: float


def run_examples(policies: Sequence[str]) -> list[Example]:
    def run(name: str, policy: str, limit: float, rate: float, reads: list[Read], at: str = "s1") -> Example:
        return Example(name, policy, limit, ratios_of(terms_of([1, rate], TRANSFER, at), reads, policies))

    def every(gap: float) -> list[Read]:
        return [(0.0, "s1"), *((SMALL + gap * number, "s2") for number in range(ROUNDS))]

    def there_and_back(rate: float, pause: float) -> list[Read]:
        return [((1 - 1 / rate) * TRANSFER + SMALL, "s2"), (TRANSFER + pause + SMALL, "s1")]

    return [
        run("counterexample, rates 1 and 1.0001", "wang", 3, 1.0001, every(TRANSFER)),
        run("counterexample, equal rates", "wang", 2.5, 1, every(2 * TRANSFER + SMALL)),
        run("tight, rates 1 and 2", "zuo", 2, 2, there_and_back(2, 0)),
        run("tight, rates 1 and 2.5", "zuo", 2.5, 2.5, there_and_back(2.5, ROUNDS * TRANSFER)),
        run("tight, rates 1 and 4", "zuo", 3, 4, [(TRANSFER / 4 + SMALL, "s2")], "s2"),
    ]


def play_adversary(policy: str) -> Duel:
    """Play the adversary of Theorem 1 against a policy.

    The object starts at the expensive site. It is read there as soon as the policy has moved it away, or at
    the cheap site if the policy holds on until the deadline.
    """
    terms = terms_of([1, ADVERSARY_RATE], TRANSFER, "s2")
    deadline = TRANSFER / ADVERSARY_RATE + 4 * TRANSFER / ADVERSARY_RATE**2
    game = Game(terms, policy)
    now = 0.0
    while "s2" in game.copies.until and (now := min(game.copies.until.values())) < deadline:
        game.wait(nextafter(now, inf))
    dropped_at = None if "s2" in game.copies.until else now
    site = "s1" if dropped_at is None else "s2"
    time = deadline if dropped_at is None else dropped_at + SMALL
    game.play([(time, site)])
    return Duel(policy, dropped_at, site, time, game.cost(time) / optimum_of(terms, [(time, site)]))
