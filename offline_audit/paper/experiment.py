"""Section 6: one object's reads, spread at random over ten sites, and what the paper concludes from them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from random import Random
from statistics import fmean

from offline_audit.paper import RATE_SETS
from offline_audit.paper.game import Read, ratios_of, terms_of
from policies.registry import make_policy
from policies.terms import WEEK_SECONDS

PAPER_POLICIES = ("zuo", "wang", "simple")
TRANSFERS = tuple(range(50, 1201, 25))
LOW_TRANSFERS = sum(transfer < 500 for transfer in TRANSFERS)
STAND_IN_READS = 11_683

Curves = dict[str, list[float]]  # each policy's ratio at each of `TRANSFERS`


@dataclass(frozen=True)
class Claim:
    """One of the paper's conclusions, and what these reads say about it."""

    text: str
    holds: bool
    evidence: str


def stand_in_times(seed: int) -> list[float]:
    """As many reads as the paper's object had, at independent times over a week."""
    random = Random(f"times {seed}")
    return [random.random() * WEEK_SECONDS for _ in range(STAND_IN_READS)]


def spread_over_sites(times: Sequence[float], seed: int) -> list[Read]:
    random = Random(seed)
    return [(time, f"s{1 + int(random.random() * len(RATE_SETS[0]))}") for time in sorted(times)]


def sweep(reads: Sequence[Read], policies: Sequence[str], on_setting: Callable[[], None]) -> list[Curves]:
    """Play the policies at every transfer cost, and return the curves of each rate set."""
    sets = []
    for rates in RATE_SETS:
        curves: Curves = {policy: [] for policy in policies}
        for transfer in TRANSFERS:
            for policy, ratio in ratios_of(terms_of(rates, transfer), reads, policies).items():
                curves[policy].append(ratio)
            on_setting()
        sets.append(curves)
    return sets


def check_claims(sets: Sequence[Curves]) -> list[Claim]:
    """Test the paper's conclusions. Each list below has one entry for each rate set."""
    points = [list(zip(*(curves[policy] for policy in PAPER_POLICIES), strict=True)) for curves in sets]
    low = [by_transfer[:LOW_TRANSFERS] for by_transfer in points]
    wins = [sum(zuo < min(wang, simple) for zuo, wang, simple in ratios) for ratios in low]
    spreads = [[max(ratios) - min(ratios) for ratios in by_transfer] for by_transfer in points]
    early = [fmean(spread[:LOW_TRANSFERS]) for spread in spreads]
    late = [fmean(spread[-LOW_TRANSFERS:]) for spread in spreads]
    behind = [fmean(simple / zuo for zuo, _, simple in ratios) for ratios in low]
    worst = [max(curves["zuo"]) for curves in sets]
    bounds = [make_policy(terms_of(rates, 1)).bound() or 0.0 for rates in RATE_SETS]

    def listed(values: Sequence[float]) -> str:
        return ", ".join(f"{value:.3f}" for value in values)

    return [
        Claim(
            "zuo stays within its bound",
            all(ratio <= bound for ratio, bound in zip(worst, bounds, strict=True)),
            f"its worst ratio in each set is {listed(worst)}",
        ),
        Claim(
            "the three policies converge as transfers get dearer",
            all(after < before for before, after in zip(early, late, strict=True)),
            f"their mean spread goes from {listed(early)} below 500 to {listed(late)} above 750",
        ),
        *(
            Claim(
                f"in set {number}, zuo is {'always' if number < 3 else 'mostly'} best below 500",
                won == LOW_TRANSFERS if number < 3 else won > LOW_TRANSFERS / 2,
                f"it is best at {won} of {LOW_TRANSFERS} transfer costs",
            )
            for number, won in enumerate(wins, 1)
        ),
        Claim(
            "simple does better against zuo in sets 3 and 4 than in sets 1 and 2",
            fmean(behind[2:]) < fmean(behind[:2]),
            f"below 500 it costs {listed(behind)} times zuo",
        ),
    ]
