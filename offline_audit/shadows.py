"""Shadows: policies that see the controller's events and keep a ledger, but place nothing."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from math import inf, nextafter

from msgspec import Struct, field

from offline_audit.tracking import Tracked
from offline_audit.windows import HOME
from policies.baselines import Everywhere, Forever, Home
from policies.copies import Binding, Copies
from policies.events import Event, bytes_sent
from policies.ledger import Ledger
from policies.lifecycle import Verdict
from policies.placer import Placer
from policies.terms import Terms

Judged = tuple[Tracked, Verdict, Event, float]  # the effective time last


class ShadowState(Struct):
    """One shadow's sums for one partition. Stored: a new field needs a default."""

    ledger: Ledger = field(default_factory=Ledger)
    learned: bytes = b""
    billed: float = 0.0  # the part of the ledger that belongs to no open window
    remote_reads: float = 0.0  # their cost in the open window, as far as the ledger lacks it
    billed_second_transfer: float = 0.0


class Shadow:
    """Runs one policy beside the controller. Each object's copies are kept in its `Tracked`."""

    def __init__(self, policy: str, terms: Terms, state: ShadowState) -> None:
        self.policy = policy
        self.state = state
        self.placer = Placer(replace(terms, policy=policy), state.ledger)
        sites = terms.prices.sites
        self._byte_prices = {a: {b: terms.prices.read_cost(a, b, 1) for b in sites} for a in sites}
        if state.learned:
            self.placer.policy.restore(state.learned)

    def apply(self, judged: Iterable[Judged]) -> None:
        # A measured hot loop, which is why it works on local names.
        policy, apply, byte_prices = self.policy, self.placer.apply, self._byte_prices
        nearest = self.placer.prices.read_source
        # These baselines ignore a hit, and `home` only pays for a miss, so most reads need no policy.
        kind = type(self.placer.policy)
        ignores_hits = kind in (Home, Forever, Everywhere)
        remote_reads = 0.0
        for tracked, verdict, event, now in judged:
            if verdict == "read":
                held = tracked.shadows[policy]
                if ignores_hits and held.due == inf and (held.binding is None or kind is Home):
                    if event.site in held.until:
                        continue
                    if kind is Home:
                        source = held.first if held.binding is None else nearest(held.until, event.site)
                        sent = held.size if event.sent is None else bytes_sent(event, held.size)
                        remote_reads += byte_prices[source][event.site] * sent
                        continue
                apply(held, verdict, event, now)
            elif (copies := apply(tracked.shadows.get(policy), verdict, event, now)) is not None:
                tracked.shadows[policy] = copies
            else:
                tracked.shadows.pop(policy, None)
        self.state.remote_reads += remote_reads

    def bill(self, now: float) -> float:
        """The cost since the last call. Every expiry before `now` must have fired."""
        state = self.state
        state.ledger.accrue(self.placer.prices, now)
        cost = state.ledger.total - state.billed + state.remote_reads
        state.billed = state.ledger.total
        state.remote_reads = 0.0
        return cost

    def bill_second_transfers(self) -> float:
        """Their cost since the last call. `bill` leaves them out."""
        state = self.state
        cost = state.ledger.second_transfer - state.billed_second_transfer
        state.billed_second_transfer = state.ledger.second_transfer
        return cost

    def adopt(self, name: str, size_bytes: int, first: str, holders: Collection[str], now: float) -> Copies:
        """Start on a version that exists already."""
        copies = Copies(size_bytes, dict.fromkeys(holders, now), first=first)
        for site in copies.until:
            self.state.ledger.add_copy(site, size_bytes, now)
        self._inherit(name, copies, now)
        return copies

    def adopt_running(self, name: str, running: Copies, now: float) -> Copies:
        """Start on a version whose copies the controller has under the same terms."""
        binding = running.binding
        if self.policy != HOME or binding is None:
            return self.adopt(name, running.size, running.first, running.until, now)
        # Under a rule the home does not always follow from `first`, and the promise is about this one.
        until = dict.fromkeys(binding.home, inf)
        for site in until:
            self.state.ledger.add_copy(site, running.size, now)
        at_home = Binding(binding.rule, binding.home, dict(until))
        return Copies(running.size, until, first=running.first, pinned=running.pinned, binding=at_home)

    def take_over(self, old: "Shadow", name: str, copies: Copies, now: float) -> None:
        """Go on under new terms, as the controller does."""
        sites = self.placer.prices.storage
        removed = [site for site in old.placer.prices.sites if site not in sites]
        old.placer.evacuate(name, copies, now, removed, self.placer.terms)
        self._inherit(name, copies, now)

    def _inherit(self, name: str, copies: Copies, now: float) -> None:
        self.placer.inherit(name, copies, now)
        if self.policy == HOME:  # other copies would serve this instant's reads, and make home look cheaper
            self.placer.expire(name, copies, nextafter(now, inf))

    def save(self) -> None:
        self.state.learned = self.placer.policy.save()
