"""One object's changes, and what a read of it may give.

An object has one writer, who waits for each answer and never reads while it writes. So the changes have one
order, and a read is *current* if it gives the last acknowledged change, or a later one that is in doubt.

Any other read is stale. That can happen only while a site is out of reach (docs/namespace.md), and only in
two ways: the site still holds the old copy, or the site that took the change did not answer in time. A site
never goes back before a change that it acknowledged itself.
"""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Change:
    """A PUT, or with no `data` a DELETE. Unless it was acknowledged, it may or may not have happened."""

    site: str
    data: bytes | None
    acknowledged: bool = True


@dataclass(frozen=True)
class Read:
    """A GET that gave `data`, or with None a 404."""

    site: str
    data: bytes | None
    in_own_store: bool = False  # the site's store held these very bytes just before or after the read
    silent_sites: frozenset[str] = frozenset()  # those that may not have answered it in time


@dataclass
class History:
    changes: list[Change] = field(default_factory=list)

    def current(self):
        """The bytes that the object may have now, with None for deleted."""
        return [change.data for change in self._since_acknowledged()]

    def fault_in(self, read):
        """Why this read is wrong, or None if it is allowed."""
        if read.data in self.current():
            return None
        if read.data not in [change.data for change in self.changes]:
            return "404 of an object that was never deleted" if read.data is None else "bytes never written"
        stale = "404 of a live object" if read.data is None else "old bytes"
        if read.data not in [change.data for change in self._since_acknowledged(read.site)]:
            return f"{stale}, from before a change that this site acknowledged"
        if read.data is not None and read.in_own_store:
            return None
        if any(change.site in read.silent_sites for change in self._since_acknowledged()):
            return None
        return f"{stale}, though the site had no such copy and the site that took the change answered"

    def fault_in_final(self, found):
        """Why these reads, by site, are wrong for a deployment at rest, or None if they are right."""
        if any(data not in self.current() for data in found.values()):
            return "a site does not give the last acknowledged change"
        if len(set(found.values())) > 1:
            return "the sites disagree"
        return None

    def _since_acknowledged(self, site=None):
        """The last change that `site`, or any site, acknowledged, and all that follow it."""
        acknowledged = [
            index
            for index, change in enumerate(self.changes)
            if change.acknowledged and site in (None, change.site)
        ]
        return self.changes[max(acknowledged, default=0) :]

    def describe(self, data):
        """Names the changes that left `data`, for a report."""
        numbers = [str(index) for index, change in enumerate(self.changes) if change.data == data]
        return f"{'404' if data is None else 'the bytes'} of change {', '.join(numbers) or 'none'}"

    def __str__(self):
        words = [
            f"{index} {'DELETE' if change.data is None else 'PUT'} at {change.site}"
            + ("" if change.acknowledged else " (in doubt)")
            for index, change in enumerate(self.changes)
        ]
        return "; ".join(words[-6:])
