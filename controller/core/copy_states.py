"""The life of a copy at a site, as one table. Nothing else changes a copy's state.

A *holding* is what the catalog believes of one site's bytes for one object. It is in one of these states:

claimed  An event says that the bytes are there. A create must confirm it.
held     The site has confirmed them. Only such a copy is a source or a witness.
doubted  The bytes may be there. A create must check them.
leaving  A drop is on its way.
missing  The site lacks bytes that it was thought to have.
absent   The site lacks the bytes, and a transfer is wanted or on its way.

The table is safe because only one step leads to `held`, and that step is the site's own answer to its latest
command. Any answer that does not say plainly what happened leads to `doubted`, so the controller asks again
instead of guessing.
"""

import enum
from typing import NamedTuple, get_args

from controller.core.state import State
from controller.wire import Outcome
from policies.events import Action


class Step(enum.Enum):
    # What the controller does.
    DOUBT = enum.auto()  # something suggests that a confirmed copy is gone or changed
    INQUIRE = enum.auto()  # a store's log tells of a change, and only the site knows whose it was
    SEND_TRANSFER = enum.auto()
    SEND_DROP = enum.auto()
    # What a site's answer means.
    CONFIRMED = enum.auto()
    NOT_THERE = enum.auto()
    NOT_FETCHED = enum.auto()
    GONE = enum.auto()
    UNCLEAR = enum.auto()
    UNCLEAR_TOO_OFTEN = enum.auto()  # about bytes that never were confirmed


class Transition(NamedTuple):
    before: tuple[State, ...]  # in any other state the step changes nothing
    after: State | None  # None forgets the holding


# An event can replace a holding while its command is under way, so an answer may meet any state.
_ANY: tuple[State, ...] = get_args(State)

TRANSITIONS = {
    Step.DOUBT: Transition(("held",), "doubted"),
    Step.INQUIRE: Transition(("held", "missing", "absent"), "doubted"),
    Step.SEND_TRANSFER: Transition(("missing", "absent"), "absent"),
    # From `missing` and `absent` only to clear away what is left of a copy that has changed.
    Step.SEND_DROP: Transition(("held", "missing", "absent"), "leaving"),
    Step.CONFIRMED: Transition(_ANY, "held"),
    Step.NOT_THERE: Transition(_ANY, "missing"),
    Step.NOT_FETCHED: Transition(_ANY, "absent"),
    Step.GONE: Transition(_ANY, None),
    Step.UNCLEAR: Transition(_ANY, "doubted"),
    Step.UNCLEAR_TOO_OFTEN: Transition(_ANY, "missing"),
}

# Every other answer is `UNCLEAR`.
ANSWERS: dict[tuple[Action, Outcome], Step] = {
    ("create", "held"): Step.CONFIRMED,
    ("create", "missing"): Step.NOT_THERE,
    ("create", "changed"): Step.NOT_THERE,
    ("transfer", "held"): Step.CONFIRMED,
    ("transfer", "source_failed"): Step.NOT_FETCHED,
    ("transfer", "changed"): Step.NOT_FETCHED,
    ("drop", "dropped"): Step.GONE,
    ("drop", "changed"): Step.GONE,
    # Confirmed anew, so the next drop waits until the event of that write has had time to arrive.
    ("drop", "rewritten"): Step.CONFIRMED,
}


def state_after(state: State, step: Step) -> State | None:
    transition = TRANSITIONS[step]
    return transition.after if state in transition.before else state
