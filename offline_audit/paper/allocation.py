"""Section 5.2: the cost of `zuo`, shared among the reads by how each was served."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import fsum, inf, isclose

from offline_audit.paper.game import Game, Read
from policies.terms import Terms

KINDS = (
    "transfer from a regular copy",
    "transfer from a resident special copy",
    "transfer from a relocated special copy",
    "local regular copy",
    "local resident special copy",
    "local relocated special copy",
)


@dataclass(frozen=True)
class Allocation:
    """The reads and their costs by type, from 1 to 6. The costs come from the paper's formulas.

    `total` comes from the ledger. As in the paper, it runs until the last regular copy ends, and leaves out
    the regular copy that follows the final read.
    """

    reads: list[int]
    costs: list[float]
    total: float
    adds_up: bool


def allocate(terms: Terms, reads: Sequence[Read]) -> Allocation:
    """Play `zuo`, and price each read by the state in which it finds the copies."""
    prices = terms.prices
    transfer = prices.transfer
    periods = prices.break_even_seconds
    game = Game(terms, "zuo")
    until = game.copies.until
    last_reads = {terms.origin: 0.0}
    shares: list[list[float]] = [[] for _ in KINDS]

    def last_regular() -> tuple[float, str]:
        """When and where the last regular copy ends."""
        site = max(last_reads, key=lambda site: (last_reads[site] + periods[site], prices.expiry_rank[site]))
        return last_reads[site] + periods[site], site

    for time, site in reads:
        game.wait(time)
        special = next((holder for holder, expiry in until.items() if expiry == inf), None)
        if special is not None:
            since, regular = last_regular()
            relocated = special != regular
            remote = special != site
            kind = (2 if remote else 5) + relocated
            cost = (1 + remote + relocated) * transfer + prices.rate[special] * (time - since)
        elif site in until:
            kind = 4
            cost = prices.rate[site] * (time - last_reads[site])
        else:
            kind = 1
            cost = 2 * transfer
        shares[kind - 1].append(cost)
        game.play([(time, site)])
        last_reads[site] = time

    end, _ = last_regular()
    total = game.cost(end) - transfer
    costs = [fsum(share) for share in shares]
    adds_up = isclose(fsum(costs), total, rel_tol=1e-9, abs_tol=1e-9 * transfer)
    return Allocation([len(share) for share in shares], costs, total, adds_up)
