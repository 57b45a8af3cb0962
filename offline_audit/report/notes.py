"""What a replay's figures leave out or rest on, as sentences for the terminal, the page and the JSON."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from offline_audit.comparison import Result
from offline_audit.report.advice import is_too_short, main_break_even
from offline_audit.report.doubts import is_mostly_silent
from offline_audit.report.figures import count_text, span_text
from offline_audit.report.savings import SAFE_POLICY, dynrep_policies
from policies.lifecycle import Verdict
from policies.registry import make_policy
from policies.terms import Terms

_UNUSED: dict[Verdict, str] = {
    "read_after_delete": "reads of deleted objects",
    "repeated": "repeated writes, deletes or imports",
    "superseded": "writes or deletes older than the current version",
}


def zuo_bound(terms: Terms, result: Result | None = None) -> float | None:
    """`zuo`'s proven worst ratio, if its proof holds for these terms and for the events of `result`."""
    if terms.rules:
        return None
    zuo = make_policy(replace(terms, policy="zuo"))
    if result is None or not result.homes:
        return zuo.bound()
    if result.range_reads:
        return None
    bounds = [zuo.bound_for(home) for home in result.homes]
    proven = [bound for bound in bounds if bound is not None]
    return max(proven) if len(proven) == len(bounds) else None


def optimum_name(result: Result) -> str:
    return "optimum" if result.exact else "lower bound"


def notes_on(result: Result, terms: Terms, start: float, input_notes: Sequence[str] = ()) -> list[str]:
    """`input_notes` say what was ignored or guessed while the trace was read."""
    if not result.events:
        return list(input_notes)
    return [
        *input_notes,
        *notes_on_events(result),
        *_on_trace(result, terms, start),
        *_on_bill(result, terms),
        *_on_proofs(result, terms),
    ]


def notes_on_events(result: Result) -> Iterator[str]:
    """The events that were not priced as they stand."""
    if result.other_sizes:
        yield (
            f"{count_text(result.other_sizes, 'read')} gave another size than the object had when it was"
            " written or first seen. The first size was priced."
        )
    if result.unused:
        counts = "; ".join(f"{_UNUSED[verdict]}: {count:,}" for verdict, count in result.unused.items())
        yield f"Some events changed nothing ({counts})."


def _on_trace(result: Result, terms: Terms, start: float) -> Iterator[str]:
    break_even = main_break_even(result, terms)
    if break_even is not None and is_too_short(result, terms, start):
        yield (
            f"The trace lasts {span_text(result.horizon - start)}, and a copy at {break_even.site} takes"
            f" {span_text(break_even.seconds)} to cost as much as a transfer from {break_even.source}. So the"
            " trace cannot show what keeping copies costs or saves in the long run."
        )
    if is_mostly_silent(result, start):
        yield (
            f"There is no event for {span_text(result.longest_silence_seconds)}, which is nearly all of the"
            " time that is priced. If a time is wrong or logs are missing, use --since and --until."
        )
    yield (
        "Objects that the trace never names are left out. Your real bill includes their storage, so a"
        " saving is a smaller share of it."
    )
    if count := result.assumed_at_origin:
        yield (
            f"{count_text(count, 'object')} first appeared in a read, and {'was' if count == 1 else 'were'}"
            f" taken to be at the origin, {terms.origin}, from then on."
        )
    if not result.writes:
        yield "The trace has no write, so no object changes, and no copy ever has to be fetched again."


def _on_bill(result: Result, terms: Terms) -> Iterator[str]:
    if terms.served_remotely:
        yield (
            "These events come from logs, so each miss was served remotely, and making its copy takes a"
            " second transfer. The bills include it, those of the baselines too. Later reads are taken to"
            " use that copy at once, so logs that arrive late will save less."
        )
    if result.range_reads:
        yield (
            f"{count_text(result.range_reads, 'read')} took only part of an object. Every copy here is"
            " whole, so a cache of ranges may cost less than any baseline."
        )
    if terms.rules:
        yield "Every policy, every baseline and the optimum obey the placement rules."
    if not dynrep_policies(result):
        return
    if result.own_requests:
        reads = "" if terms.served_remotely else ", but not for the looks that a miss at /objects takes"
        yield (
            f'"Own requests" estimates the fees for the agents\' checks and uploads in parts{reads}. The'
            " bills leave out dynrep's servers, and the one GET that each read pays wherever it is served."
        )
    else:
        yield (
            "The prices have no get_fee or put_fee, so requests are free here, dynrep's own too. The bills"
            " also leave out dynrep's servers."
        )
    if result.trash:
        yield '"Trash" is the storage of deleted objects for trash_seconds, which no baseline pays.'
    if not terms.pins_all:
        yield (
            "The policies may drop an object's original, which no baseline does. With keep_origin = true"
            " they may save less."
        )


def _on_proofs(result: Result, terms: Terms) -> Iterator[str]:
    if not result.exact:
        yield "Only a lower bound on the optimum is known here, so the true ratios may be lower."
    if SAFE_POLICY in result.ledgers:
        outside = " Its own requests come on top." if result.own_requests else ""
        outside += " The trash is outside that limit." if result.trash else ""
        yield (
            f"{SAFE_POLICY} is proven never to cost more than {1 + terms.max_overspend:g} times as much as"
            f" home{' under the same rules' if terms.rules else ''}.{outside}"
        )
    if "zuo" not in result.ledgers:
        return
    if (bound := zuo_bound(terms, result)) is not None:
        yield f"zuo's total is proven never to exceed {bound:.3g} times the optimum at these prices."
    elif terms.rules:
        yield "No bound is proven for zuo here, because the config has placement rules."
    elif result.range_reads:
        yield "No bound is proven for zuo here, because some reads take only part of an object."
    elif terms.prices.has_fees:
        yield "No bound is proven for zuo here, because requests have fees."
    else:
        yield "No bound is proven for zuo here, because transfer prices differ between sites."
