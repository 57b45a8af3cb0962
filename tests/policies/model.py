"""One object of size 1, born at time 0, as in the paper."""

from itertools import combinations
from math import inf

from hypothesis import strategies as st

from offline_audit.optimum import Optimum
from policies.events import Event
from policies.ledger import Ledger
from policies.placer import Placer
from policies.prices import Prices
from policies.terms import Terms


def terms_of(case, policy="zuo"):
    prices = Prices({f"s{index}": rate for index, rate in enumerate(case["rates"])}, case["transfer"])
    return Terms(prices, f"s{case['origin']}", policy)


def policy_cost(case, policy, on_decision=None):
    terms, ledger = terms_of(case, policy), Ledger()
    placer = Placer(terms, ledger, on_decision)
    copies = placer.apply(None, "write", Event(0, "a", terms.origin, 1, "write"), 0)
    for time, site in case["reads"]:
        placer.apply(copies, "read", Event(time, "a", f"s{site}", 1), time)
    placer.expire("a", copies, case["horizon"])
    ledger.accrue(terms.prices, case["horizon"])
    return ledger.total


def optimum_cost(case):
    terms = terms_of(case)
    optimum = Optimum(terms)
    frontier = optimum.birth(terms.origin, 1, 0)
    for time, site in case["reads"]:
        optimum.read(frontier, f"s{site}", time)
    return optimum.cost(frontier, case["horizon"])


def exhaustive_cost(case):
    """Tries every set of holders between one read and the next."""
    rates, sites = case["rates"], range(len(case["rates"]))
    choices = [frozenset(chosen) for count in sites for chosen in combinations(sites, count + 1)]
    best, before, reader = {frozenset([case["origin"]]): 0.0}, 0, case["origin"]
    for time, site in [*case["reads"], (case["horizon"], None)]:
        best = {
            kept: sum(rates[s] for s in kept) * (time - before)
            + min(
                (cost + case["transfer"] * len((kept | {reader}) - had) for had, cost in best.items()),
                default=inf,
            )
            for kept in choices
        }
        before, reader = time, site
    return min(best.values())


@st.composite
def cases(draw, max_reads=12):
    # Round numbers make ties; the others make near misses.
    rate = st.sampled_from([1, 2, 3, 4, 10]) | st.floats(1, 16)
    gap = st.sampled_from([0, 3, 4, 6, 12, 24]) | st.floats(0, 40)
    rates = draw(st.lists(rate, min_size=1, max_size=4))
    site = st.integers(0, len(rates) - 1)
    now, reads = 0, []
    for wait, reader in draw(st.lists(st.tuples(gap, site), max_size=max_reads)):
        now += wait
        reads.append((now, reader))
    return {"rates": rates, "transfer": 12, "origin": draw(site), "reads": reads, "horizon": now + draw(gap)}
