"""Everything that `dynrep paper` finds, and the same as text."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from offline_audit.paper import RATE_SETS
from offline_audit.paper.allocation import KINDS, Allocation, allocate
from offline_audit.paper.examples import Duel, Example, play_adversary, run_examples
from offline_audit.paper.experiment import TRANSFERS, Claim, Curves, check_claims, sweep
from offline_audit.paper.game import Read, terms_of

# Expensive sites and cheap transfers, under which all six types occur.
ALLOCATION_SET = 4
ALLOCATION_TRANSFER = 100


@dataclass(frozen=True)
class Results:
    source: str
    examples: list[Example]
    adversary: list[Duel]
    allocation: Allocation
    transfers: tuple[int, ...]
    sets: list[Curves]
    claims: list[Claim]


def reproduce(
    source: str, reads: Sequence[Read], policies: Sequence[str], on_setting: Callable[[], None]
) -> Results:
    examples = run_examples(policies)
    duels = [play_adversary(policy) for policy in policies]
    allocation = allocate(terms_of(RATE_SETS[ALLOCATION_SET - 1], ALLOCATION_TRANSFER), reads)
    sets = sweep(reads, policies, on_setting)
    return Results(source, examples, duels, allocation, TRANSFERS, sets, check_claims(sets))


def as_text(results: Results) -> str:
    names = [duel.policy for duel in results.adversary]
    width = max(8, *map(len, names)) + 2
    lines = [f"{'Examples: cost / optimum':38}{'paper':14}" + "".join(f"{name:>{width}}" for name in names)]
    for example in results.examples:
        ratios = "".join(f"{example.ratios[name]:{width}.3f}" for name in names)
        lines.append(f"  {example.name:36}{f'{example.policy} -> {example.limit:g}':14}{ratios}")

    lines += ["", "Theorem 1: the adversary takes every policy above 2"]
    for duel in results.adversary:
        move = "held on to s2" if duel.dropped_at is None else f"left s2 at {duel.dropped_at:g}"
        reply = f"so {duel.read_site} read at {duel.read_at:g}"
        lines.append(f"  {duel.policy:{width}}{f'{move}, {reply}':48}{duel.ratio:.3f}")

    allocation = results.allocation
    title = f"zuo's cost by type (set {ALLOCATION_SET}, transfer {ALLOCATION_TRANSFER})"
    lines += ["", results.source, "", f"{title:46}{'reads':>10}{'cost':>16}"]
    for number, (kind, reads, cost) in enumerate(
        zip(KINDS, allocation.reads, allocation.costs, strict=True), 1
    ):
        lines.append(f"  {number} {kind:42}{reads:10,}{cost:16,.1f}")
    lines.append(f"  {'sum':44}{sum(allocation.reads):10,}{sum(allocation.costs):16,.1f}")
    verdict = "the same" if allocation.adds_up else "NOT the same"
    lines.append(f"  {f'ledger: {verdict}':54}{allocation.total:16,.1f}")

    lines += ["", "Section 6: the paper's claims, on these reads"]
    for claim in results.claims:
        lines += [f"  {'holds' if claim.holds else 'fails':7}{claim.text}", f"{'':9}({claim.evidence})"]
    return "\n".join(lines)
