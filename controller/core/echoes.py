"""Tells the echo of dynrep's own command from a user's change.

A store's log shows an agent's drop as a delete, and its transfer as a write. Taken for a user's, that delete
would erase every other copy. The log's names for users and programs cannot be relied on, so each record keeps
the spans of time in which an agent may have touched the object at each site, and a logged change is judged by
its own time.

Outside those spans it is a user's. Inside one it proves nothing. If the site can settle the matter, the
change is held back while a create checks the bytes there, and it is applied only if someone else really did
write or remove them. If the site cannot, because the copy was dropped anyway, the change is counted and
ignored. So a user's delete can be missed, in the minutes around a drop at that very site, but no echo ever
erases anything.
"""

import enum
from math import floor, inf

from msgspec import Raw
from msgspec.structs import replace

from controller.core.holdings import NO_CHECKSUM, is_unconfirmed, version_of
from controller.core.state import Forward, ObjectRecord, Touch, Unproven, decode_touches, encode
from controller.wire import Ack, Command
from policies.events import Event, Via

# How far the store's clock may be from the controller's. The more a log says of the client, the less doubt.
MARGIN_SECONDS: dict[Via | None, float] = {"log": 300.0, "log_of_client": 2.0, "log_of_no_op": 0.0}
LATE_EFFECT_SECONDS = 300.0  # a request that timed out may still be carried out
ROUNDING_SECONDS = 1.0  # some logs cut times to whole seconds
MAX_TOUCHES = 4  # for each site; older ones are merged
MAX_UNPROVEN = 4


class Ruling(enum.Enum):
    USERS = enum.auto()
    ECHO = enum.auto()
    ASK_THE_SITE = enum.auto()


def is_logged_change(event: Event) -> bool:
    return event.via in MARGIN_SECONDS and event.op in ("write", "delete")


def touches_at(record: ObjectRecord, site: str) -> list[Touch]:
    """A copy, so changes to it need `_keep`."""
    encoded = record.touches.get(site)
    return [] if encoded is None else decode_touches(encoded)


def _keep(record: ObjectRecord, site: str, touches: list[Touch]) -> None:
    record.touches[site] = Raw(encode(touches))


def note_command(record: ObjectRecord, site: str, command: Command, repairs: bool, wall: float) -> None:
    """Open a span for a command that may change the store. A repair first sets other bytes aside."""
    if command.command == "drop":
        _add(record, site, Touch(removes=True, writes=command.successor is not None, start=wall))
        if command.successor is not None and record.version is not None and record.version.site == site:
            record.version.sent_back = True
    elif command.command == "transfer":
        _add(record, site, Touch(removes=repairs, writes=True, start=wall))
        if site in record.holdings:
            record.holdings[site].overwritten = False
        if record.version is not None and record.version.site == site:
            record.version.sent_back = True
    elif command.written and any(touch.removes and touch.writes for touch in touches_at(record, site)):
        _add(record, site, Touch(removes=True, writes=True, start=wall))  # it may undo that repair


def note_answer(record: ObjectRecord, site: str, ack: Ack | None, wall: float) -> None:
    """Close the site's open span. With no ack, the command was given up."""
    touches = touches_at(record, site)
    if touches and touches[-1].end == inf:
        unsure = ack is None or ack.outcome == "failed"
        touches[-1].end = max(touches[-1].start, wall) + (LATE_EFFECT_SECONDS if unsure else 0.0)
        _keep(record, site, touches)


def note_agents_write(record: ObjectRecord, event: Event, wall: float) -> None:
    """The store logs a write through the endpoint too."""
    site = event.held_at or event.site
    touches = touches_at(record, site)
    if touches and touches[-1].end == inf:
        touches[-1].writes = True
        touches[-1].start = min(touches[-1].start, event.time)
        _keep(record, site, touches)
    else:
        _add(record, site, Touch(removes=False, writes=True, start=min(event.time, wall), end=wall))


def _add(record: ObjectRecord, site: str, touch: Touch) -> None:
    touches = touches_at(record, site)
    touches.append(touch)
    if len(touches) > MAX_TOUCHES:
        first = touches.pop(0)
        second = touches[0]
        second.removes |= first.removes
        second.writes |= first.writes
        second.start = min(first.start, second.start)
        second.end = max(first.end, second.end)
    _keep(record, site, touches)


def rule_on(record: ObjectRecord, event: Event, touches_known_since: float) -> Ruling:
    """Judge a logged write or delete."""
    if record.life is None:  # no command was ever sent for it
        return Ruling.USERS
    touches = touches_at(record, event.site)
    unknown_past = [Touch(removes=True, writes=True, start=0.0, end=touches_known_since)]
    if touches_known_since > 0 and event.via == "log":
        touches = unknown_past + touches
    if event.op == "delete":
        return _rule_on_delete(record, event, [touch for touch in touches if touch.removes])
    return _rule_on_write(record, event, [touch for touch in touches if touch.writes])


def _rule_on_delete(record: ObjectRecord, event: Event, removals: list[Touch]) -> Ruling:
    if not _falls_in(removals, event.time, MARGIN_SECONDS[event.via]):
        return Ruling.USERS
    # A copy that was confirmed after the last removal can only be gone through someone else.
    holding = record.holdings.get(event.site)
    if holding is None or holding.confirmed_at is None or holding.state == "leaving":
        return Ruling.ECHO
    last_removal = max(touch.end for touch in removals)
    if last_removal <= holding.confirmed_at <= event.time + ROUNDING_SECONDS:
        return Ruling.ASK_THE_SITE
    if last_removal < event.time and holding.confirmed_at <= event.time:  # the copy outlived that removal
        return Ruling.ASK_THE_SITE
    return Ruling.ECHO


def _rule_on_write(record: ObjectRecord, event: Event, writes: list[Touch]) -> Ruling:
    """A write that is wrongly believed erases nothing: no agent confirms bytes that a transfer brought."""
    if not _falls_in(writes, event.time, MARGIN_SECONDS[event.via]):
        return Ruling.USERS
    version = record.version
    holding = record.holdings.get(event.site)
    asked_about = version if holding is None or holding.old is None else holding.old
    if asked_about is None or asked_about.checksum is not None or asked_about.site != event.site:
        return Ruling.ASK_THE_SITE
    # The site has yet to say what its bytes are. It can tell them from a later write only if it wrote them.
    return Ruling.ASK_THE_SITE if asked_about.by_agent else Ruling.USERS


def _falls_in(touches: list[Touch], time: float, margin_seconds: float) -> bool:
    return any(floor(touch.start) - margin_seconds <= time <= touch.end + margin_seconds for touch in touches)


def hold_back(record: ObjectRecord, change: Forward) -> None:
    """Keep a logged change until a command that is sent from now on has been answered."""
    site = change.event.site
    earlier = record.unproven[site].changes if site in record.unproven else []
    record.unproven[site] = Unproven(record.seq, [*earlier, change][-MAX_UNPROVEN:])


def release(record: ObjectRecord) -> list[Forward]:
    """Stop holding back the writes that no site can be asked about, since there is no checksum to ask for.

    The object has no confirmed copy then, and they are its only lead.
    """
    if record.version is None or record.version.checksum is not None or not is_unconfirmed(record):
        return []
    sites = [site for site in record.unproven if site not in record.holdings]
    changes = [change for site in sites for change in record.unproven.pop(site).changes]
    return [replace(change, proven=True) for change in changes if change.event.op == "write"]


def settle(record: ObjectRecord, site: str, command: Command, ack: Ack) -> tuple[Forward | None, int]:
    """The change that this answer proves to be a user's, if any, and how many it leaves as echoes."""
    unproven = record.unproven.get(site)
    is_inquiry = unproven is not None and command.command == "create" and command.seq > unproven.seq
    if unproven is None or not is_inquiry or ack.outcome not in ("held", "missing", "changed"):
        return None, 0
    del record.unproven[site]
    holding = record.holdings.get(site)
    was_overwritten = holding is not None and holding.overwritten and ack.outcome == "held"
    if ack.overwritten or was_overwritten:
        possible = [change for change in unproven.changes if change.event.op == "write"]
    elif ack.outcome == "missing" and command.checksum != NO_CHECKSUM:
        possible = [change for change in unproven.changes if change.event.op == "delete"]
    else:
        possible = [change for change in unproven.changes if _may_be_adopted(record, change.event, ack)]
    if not possible:
        return None, len(unproven.changes)
    proven = max(possible, key=lambda change: (change.event.size == ack.size, change.event.time))
    return replace(proven, proven=True), len(unproven.changes) - 1


def _may_be_adopted(record: ObjectRecord, change: Event, ack: Ack) -> bool:
    """Whether the site may have confirmed this write's bytes as those of an earlier logged write.

    It then sees no overwrite. But the change is no echo: the same log puts it after a user's write, and no
    transfer has come to the site since that.
    """
    holding = record.holdings.get(change.site)
    if holding is None or ack.outcome != "held" or change.op != "write":
        return False
    version = version_of(record, holding)
    is_writers = version.logged and version.site == change.site and not version.sent_back
    has_that_size = change.size in (ack.size, 0)  # some logs give none for an upload
    return is_writers and version.id == ack.version and version.written_at < change.time and has_that_size
