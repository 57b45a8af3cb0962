"""Decides which logged requests are demand, and at which site. Every log format goes through here.

A delete ends every copy of an object, so on a live topic it must surely be a user's. Two kinds are not:
a lifecycle rule removes one site's copy, and a delete that names no client program may be an agent's
drop. A live reader ignores both. A replay deletes nothing, and would go on billing those objects, so it
counts both, and marks them so that `publish` cannot pass them to a controller as deletes.

Every write and delete also says through `via` how much the log knows of its client. The controller uses
that to recognise the echoes of its own commands that get past the checks here.
"""

from collections.abc import Sequence

from controller.config.source import SourceSection
from controller.sources.agent_users import AgentUsers
from controller.sources.event_json import EventParser, RejectedError, SizeBasis, TraceEvent
from controller.sources.findings import Findings
from controller.sources.requests import Ignored, LogEntry, LoggedRequest
from controller.sources.site_rules import SiteRules
from policies.events import Event, Via

AGENT_PREFIX = "dynrep"  # of the agents' User-Agent
OWN_FOLDER = ".dynrep"  # where an agent keeps its marker and its trash in a store


class DemandFilter:
    """Turns requests into events, and counts in `findings` what it ignores or guesses."""

    def __init__(
        self, source: SourceSection, sites: Sequence[str], *, live: bool, findings: Findings | None = None
    ) -> None:
        self._source = source
        self._live = live
        self._findings = Findings() if findings is None else findings
        self._check = EventParser(sites).check
        self._rules = SiteRules(source, sites)
        self._any_site = sites[0]
        self._agents = AgentUsers(source.agent_users)

    def event(self, entry: LogEntry) -> Event | None:
        """None for a request that is no demand."""
        if isinstance(entry, LoggedRequest):
            cause = self._why_ignored(entry)
            if cause is None:
                return self._event(entry)
        else:
            cause = entry
        self._findings.ignored_by_cause[cause] += 1
        return None

    def _why_ignored(self, request: LoggedRequest) -> Ignored | None:
        if (request.user_agent or "").startswith(AGENT_PREFIX) or self._agents.include(request.user):
            return Ignored.AGENT
        if OWN_FOLDER in request.key.split("/"):
            return Ignored.AGENT
        if request.from_cache and not self._source.count_cache_hits:
            return Ignored.CACHE_HIT
        if request.is_part and self._live:
            return Ignored.OTHER_OPERATION
        if self._rules.buckets and request.bucket and request.bucket not in self._rules.buckets:
            return Ignored.OTHER_BUCKET
        if not request.key.startswith(self._source.prefix):
            return Ignored.OTHER_PREFIX
        if request.key.endswith("/"):
            return Ignored.FOLDER
        return self._doubt(request) if self._live else None

    def _doubt(self, request: LoggedRequest) -> Ignored | None:
        """Why a delete may not be a user's wish to be rid of the object."""
        if request.op != "delete":
            return None
        if request.by_lifecycle:
            return Ignored.LIFECYCLE
        if request.user_agent is None and not self._agents.rule_out(request.user):
            return Ignored.MAYBE_AGENT
        return None

    def _event(self, request: LoggedRequest) -> Event:
        name = request.key.removeprefix(self._source.prefix)
        if self._source.name_with_bucket and request.bucket:
            name = f"{request.bucket}/{name}"
        store = self._rules.of_store(request.bucket, request.region)
        if request.is_part:
            self._findings.ignored_by_cause[Ignored.OTHER_OPERATION] += 1
            self._findings.lacks_sizes = True
            part = self._check(request.time, name, self._any_site, request.size or 0, "write")
            return TraceEvent.of(part, size_basis="upload_part")
        event = self._checked(request, name, self._site(request, name, store), store)
        if request.is_range and request.sent is None:
            self._findings.unmeasured_ranges += 1
        basis = _size_basis(request)
        if self._live:
            self._findings.guessed_sizes += basis not in (None, "whole_read")
            return event
        self._note_bucket(name, request.bucket)
        if doubt := self._doubt(request):
            self._findings.doubtful_deletes[doubt] += 1
            return TraceEvent.of(event, replay_only=True)
        if basis is None:
            return event
        self._findings.lacks_sizes = True
        return TraceEvent.of(event, size_basis=basis, client=request.address if basis == "some_range" else "")

    def _checked(self, request: LoggedRequest, name: str, site: str, store: str | None) -> Event:
        size = max(request.least_size, request.sent or 0) if request.size is None else request.size
        if request.op != "read":
            return self._check(request.time, name, site, size, request.op, request.version, via=_via(request))
        took_all = request.size is not None and (request.sent or 0) >= request.size
        sent = None if took_all else request.sent
        return self._check(request.time, name, site, size, sent=sent, served_by=store)

    def _note_bucket(self, name: str, bucket: str) -> None:
        """One key in the listed buckets of two sites is one object's copies. In others it may not be."""
        if bucket and not self._source.name_with_bucket:
            self._findings.see_key(name, bucket, self._rules.buckets.get(bucket))

    def _site(self, request: LoggedRequest, name: str, store: str | None) -> str:
        """A read is wanted where its client is. A write's bytes lie where the bucket is."""
        if request.site:
            return request.site
        if request.op != "read" and store is not None:
            return store
        if client := self._rules.of_client(request.address):
            return client
        if edge := self._rules.of_region(request.client_region):
            return edge
        if store is not None:
            self._findings.reads_placed_at_store += 1
            return store
        if guess := self._rules.guess(request.time, name):
            self._findings.guessed_sites += 1
            return guess
        clues = {
            "client": request.address,
            "region": request.region or request.client_region,
            "bucket": request.bucket,
        }
        known = ", ".join(f"{kind} {clue[:64]!r}" for kind, clue in clues.items() if clue)
        keys = "source.networks, source.regions or source.default_site" if known else "source.default_site"
        fix = f"set {keys}, or source.random_seed (--random-sites SEED)"
        raise RejectedError("unknown_site", f"no site for {known or 'this request'}; {fix}")


def _size_basis(request: LoggedRequest) -> SizeBasis | None:
    if request.size is not None or request.op == "delete":
        return None
    if request.op != "read" or request.sent is None:
        return "lower_bound"
    if not request.is_range:
        return "whole_read"
    return "lower_bound" if request.least_size else "some_range"


def _via(request: LoggedRequest) -> Via:
    if request.user_agent in (None, "", "-") or request.by_lifecycle:
        return "log"
    return "log_of_no_op" if request.found_nothing else "log_of_client"
