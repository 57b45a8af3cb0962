"""What the readers ignored or guessed, so that a replay can say what its figures rest on."""

import sys
from collections import Counter
from dataclasses import dataclass, field

from controller.sources.requests import Ignored


@dataclass(kw_only=True)
class Findings:
    """Counts over everything that was read, before `--since` and `--until` apply."""

    ignored_by_cause: Counter[Ignored] = field(default_factory=Counter)
    doubtful_deletes: Counter[Ignored] = field(default_factory=Counter)  # counted here, but ignored live
    guessed_sites: int = 0  # by default_site or random_seed
    reads_placed_at_store: int = 0  # their clients are in no site's networks
    guessed_sizes: int = 0  # events whose object's size the log does not show
    short_reads: int = 0  # marked as no range, yet shorter than another read of the same version
    unmeasured_ranges: int = 0  # reads of a range whose length the log does not give
    lacks_sizes: bool = False  # some events still need `with_sizes`
    shared_keys: set[str] = field(default_factory=set)  # seen in two buckets that are not two sites' buckets
    _first_buckets: dict[tuple[str, str | None], str] = field(default_factory=dict)

    @property
    def ignored(self) -> int:
        return self.ignored_by_cause.total()

    def see_key(self, key: str, bucket: str, site: str | None) -> None:
        if self._first_buckets.setdefault((key, site), sys.intern(bucket)) != bucket:
            self.shared_keys.add(key)

    def doubts(self, more_than: float) -> list[str]:
        """The findings that can make a saving false, as phrases. A count must be above `more_than`."""
        counts = {
            "guessed sizes": self.guessed_sizes + self.short_reads,
            "ranges that were priced as whole reads": self.unmeasured_ranges,
        }
        doubts = [doubt for doubt, count in counts.items() if count > more_than]
        if self.shared_keys:
            doubts.append("keys that were merged across buckets")
        return doubts

    def notes(self) -> list[str]:
        """One sentence for each kind of finding, with the key or flag that would change it."""
        notes = []
        if self.ignored:
            causes = "; ".join(f"{cause.value}: {n:,}" for cause, n in self.ignored_by_cause.most_common())
            notes.append(f"Ignored {counted(self.ignored, 'request')} as no demand ({causes}).")
        if self.guessed_sites:
            notes.append(
                f"The site of {counted(self.guessed_sites, 'event')} is a guess, by source.default_site or"
                " a random seed. source.networks and source.buckets give real ones."
            )
        if self.reads_placed_at_store:
            notes.append(
                f"Took {counted(self.reads_placed_at_store, 'read')} to be at the site of the bucket,"
                " because the client is in none of source.networks."
            )
        if self.guessed_sizes:
            notes.append(
                f"The log gives no object size for {counted(self.guessed_sizes, 'request')}, such as ranges"
                " and uploads in parts. They are estimated, and too small a size overstates the saving."
            )
        if self.short_reads:
            notes.append(
                f"Took {counted(self.short_reads, 'read')} that sent less than another of the same name to"
                " be cut short. If the content changed, or depends on the URL's query, then one copy cannot"
                " serve them all, and the saving is too high."
            )
        if self.unmeasured_ranges:
            notes.append(
                f"Priced {counted(self.unmeasured_ranges, 'read')} with status 206 as whole objects, which"
                " overstates the saving. Name the column of the bytes sent with --column sent=NAME."
            )
        if count := self.doubtful_deletes[Ignored.LIFECYCLE]:
            notes.append(f"Counted {counted(count, 'delete')} by lifecycle rules, which `run` would ignore.")
        if count := self.doubtful_deletes[Ignored.MAYBE_AGENT]:
            notes.append(
                f"Counted {counted(count, 'delete')} with no client program, which `run` would ignore. If"
                " agents were running, name them in source.agent_users; if not, set agent_users = []."
            )
        if self.shared_keys:
            notes.append(
                f"Took {counted(len(self.shared_keys), 'key')} found in several buckets, such as"
                f" {min(self.shared_keys)[:80]!r}, for one object each. If the buckets hold different data,"
                " set source.name_with_bucket = true."
            )
        return notes


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
