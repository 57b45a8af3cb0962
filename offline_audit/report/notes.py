"""What a reader must know beside a replay's figures."""

from dataclasses import replace

from offline_audit.comparison import Result
from offline_audit.report.figures import count_text, span_text
from policies.lifecycle import Verdict
from policies.registry import make_policy
from policies.terms import Terms

_UNUSED: dict[Verdict, str] = {
    "read_after_delete": "reads of deleted objects",
    "repeated": "repeated writes, deletes or imports",
    "superseded": "writes or deletes older than the current version",
}


def zuo_bound(terms: Terms) -> float | None:
    return make_policy(replace(terms, policy="zuo")).bound()


def optimum_name(result: Result) -> str:
    return "optimum" if result.exact else "lower bound"


def notes_on(result: Result, terms: Terms, start: float) -> list[str]:
    bound, prices, seconds = zuo_bound(terms), terms.prices, result.horizon - start
    if bound is None:
        notes = ["No bound is proven for these prices: that needs one transfer price for all sites."]
    else:
        notes = [f"zuo is proven never to cost more than {bound:.3g} times the optimum at these prices."]
    if not result.exact:
        notes.append(
            "With these prices only a lower bound on the optimum is known, so true ratios are lower."
        )
    if result.events and seconds < (break_even := prices.break_even_seconds[prices.cheapest]) < float("inf"):
        notes.append(
            f"A copy at {prices.cheapest} takes {span_text(break_even)} to cost as much as one transfer, and"
            f" the trace lasts {span_text(seconds)}. A longer trace would tell the policies apart better."
        )
    if terms.served_remotely:
        notes.append(
            "These events come from logs, so each miss was served remotely and its copy needs a second"
            " transfer. That cost is outside the totals and ratios; the savings include it."
        )
    if result.unused:
        counts = "; ".join(f"{_UNUSED[verdict]}: {count:,}" for verdict, count in result.unused.items())
        notes.append(f"Some events changed nothing ({counts}).")
    if result.other_sizes:
        reads = count_text(result.other_sizes, "read")
        notes.append(f"{reads} gave another size than the version had at its birth; the first size was used.")
    return notes
