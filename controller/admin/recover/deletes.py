"""When an object was last deleted, as far as `dynrep recover` can tell.

A delete that an agent took, or that a user's own producer sent, is sure. One from a store's log may be the
echo of an agent's drop, and the catalog that could have told is gone. It is sure only if it took a copy that
the agent still has on record. Short of that it erases nothing: at most it has the bytes set aside.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from controller.agent.protocol import Inventoried
from controller.core.echoes import LATE_EFFECT_SECONDS, MARGIN_SECONDS, ROUNDING_SECONDS
from policies.events import Event

# A logged delete this long after a site's latest command is unlikely to be that command's echo.
QUIET_SECONDS = MARGIN_SECONDS["log"] + LATE_EFFECT_SECONDS


@dataclass
class Deletes:
    """The latest of each kind. A time of 0 means that there is none."""

    sure_at: float = 0.0
    likely_at: float = 0.0  # it stands, but the bytes are set aside
    possible: Event | None = None  # it does not stand, but the object is named

    @property
    def at(self) -> float:
        return max(self.sure_at, self.likely_at)


def judge_deletes(sites: Mapping[str, Inventoried], changes: Iterable[Event]) -> Deletes:
    deletes = Deletes(max((line.deleted_at for line in sites.values()), default=0.0))
    for delete in sorted((change for change in changes if change.op == "delete"), key=lambda d: d.time):
        line = sites.get(delete.site, Inventoried())
        seconds_after_command = delete.time - line.seq / 1e6  # a command's number is its time
        is_quiet = seconds_after_command > QUIET_SECONDS and not line.records_lost
        names_a_client = delete.via == "log_of_client"
        took_the_copy = _has_lost_its_copy(line) and seconds_after_command >= -ROUNDING_SECONDS
        if delete.via in (None, "agent", "log_of_no_op") or took_the_copy:
            deletes.sure_at = max(deletes.sure_at, delete.time)
        elif names_a_client and is_quiet:
            deletes.likely_at = delete.time
        elif names_a_client or is_quiet:
            deletes.possible = delete
    return deletes


def _has_lost_its_copy(line: Inventoried) -> bool:
    """Whether the copy on record is gone, and not through the agent."""
    return line.copy is not None and line.found is None and not line.problem and not line.leaving
