"""Which sites have been offline, or without their store, for so long that their copies no longer count.

Such a site's copies are not written off. Others are made beside them, and dropped again once it is back.
Each partition keeps its own list, so that the list is committed together with the objects that follow it.
"""

from collections.abc import Mapping

from controller.core.sites import Site
from controller.core.standing import Standing
from controller.core.state import PartitionRecord
from controller.wire import SILENCE_SECONDS


class Outages:
    def __init__(
        self, sites: Mapping[str, Site], standings: Mapping[str, Standing], heal_after_seconds: float
    ) -> None:
        self._standings = standings
        self._sites = sites
        self._heal_after_seconds = heal_after_seconds
        self._watching_since: float | None = None

    def follow(self, progress: PartitionRecord, wall: float) -> None:
        """Bring the partition's list up to date. If it changes, every object is reconciled again."""
        offline = [name for name in self._sites if not self._is_in_service(name)]
        if len(offline) == len(self._sites):  # more likely it is this controller that is cut off
            self._watching_since = None
            return
        if self._watching_since is None:
            self._watching_since = wall
        progress.offline_since = {name: progress.offline_since.get(name, wall) for name in offline}
        # A site that was offline when the last controller stopped may only not have spoken yet.
        has_listened = wall - self._watching_since >= min(SILENCE_SECONDS, self._heal_after_seconds)
        unreachable = [
            name
            for name, since in progress.offline_since.items()
            if name in progress.unreachable or (has_listened and wall - since >= self._heal_after_seconds)
        ]
        if unreachable != progress.unreachable:
            progress.unreachable = unreachable
            progress.rescan_after = ""

    def _is_in_service(self, name: str) -> bool:
        """A site that has never spoken passes for online, for the sake of the first release's agents."""
        status = self._standings[name].status
        return self._sites[name].online and status is not None and not status.store_fails
