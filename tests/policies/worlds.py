"""Generated price lists and reads of one object, and a search over every schedule to check against."""

from hypothesis import strategies as st

from offline_audit.optimum import Optimum
from policies.events import Event
from policies.ledger import Ledger
from policies.placer import Placer
from policies.prices import Prices
from tests.audit import search

RATES = st.sampled_from([0, 1, 1, 2, 3, 4, 10]) | st.floats(1, 16)
TRANSFERS = st.sampled_from([12, 12, 0, 1, 30])
GAPS = st.sampled_from([0, 3, 4, 6, 12, 24]) | st.floats(0, 40)
SIZES = st.sampled_from([1, 1, 0, 5])


@st.composite
def price_lists(draw, uniform, count=None):
    sites = [f"s{index}" for index in range(count or draw(st.integers(1, 4)))]
    storage, fee = {site: draw(RATES) for site in sites}, st.sampled_from([0, 0, 2, 7])
    if uniform:
        return Prices(storage, draw(TRANSFERS), put_fees=dict.fromkeys(sites, draw(fee)))
    puts = {site: draw(fee) for site in sites}
    if draw(st.booleans()):
        return Prices(storage, draw(TRANSFERS), put_fees=puts)
    routes = {a: {b: draw(TRANSFERS) for b in sites if b != a} for a in sites}
    return Prices(storage, 12, routes=routes, get_fees={site: draw(fee) for site in sites}, put_fees=puts)


def draw_reads(data, sites, start=0, most=10):
    """Reads as (time, site), and a horizon."""
    now, reads = start, []
    for wait, site in data.draw(st.lists(st.tuples(GAPS, st.sampled_from(sites)), max_size=most)):
        now += wait
        reads.append((now, site))
    return reads, now + data.draw(GAPS)


class Run:
    """One object, born at time 0 at the origin."""

    def __init__(self, terms, size=1, name="a"):
        self.decisions, self.name, self.ledger = [], name, Ledger()
        self.placer, self.optimum = Placer(terms, self.ledger, self.decisions.append), Optimum(terms)
        birth = Event(0, name, terms.origin, size, "write")
        self.copies = self.placer.apply(None, "write", birth, 0)
        self.frontier, _ = self.optimum.apply(None, "write", birth, 0)

    def play(self, reads, horizon):
        """Returns the cost and the optimum at the horizon."""
        for time, site in reads:
            event = Event(time, self.name, site, self.copies.size)
            self.placer.apply(self.copies, "read", event, time)
            self.optimum.apply(self.frontier, "read", event, time)
        self.placer.expire(self.name, self.copies, horizon)
        self.ledger.accrue(self.placer.prices, horizon)
        return self.ledger.total, self.optimum.cost(self.frontier, horizon)


def searched_cost(prices, size, holders, reads, horizon, pinned=None, start=0):
    """The optimum by exhaustive search. A pinned copy must be among the holders."""
    first_holders = sorted(holders, key=lambda site: site != pinned)
    whole_reads = [(time - start, site, None) for time, site in reads]
    case = search.Case(prices, size, first_holders, pinned is not None, whole_reads, horizon - start)
    return search.searched_cost(case)
