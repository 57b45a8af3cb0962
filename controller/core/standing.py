"""What a controller has heard from one site, and why it may not command it. `bindings.py` keeps these."""

import enum
from dataclasses import dataclass

from controller.wire import STATUS_SECONDS, Status

TURNS_OF_TWINS = 2  # one alone may be a late status from a connection that has ended


class Trouble(enum.IntEnum):
    """Why a site that answers is not commanded. The numbers are stored in the catalog's reports."""

    NONE = 0
    OTHER_OWNER = 1
    WRONG_STORE = 2
    CATALOG_BEHIND = 3
    SITE_BEHIND = 4
    TWO_AGENTS = 5

    def sentence(self, site: str) -> str:
        return _SENTENCES[self].format(site=site)


_SENTENCES = {
    Trouble.NONE: "",
    Trouble.OTHER_OWNER: (
        "the store of site {site} belongs to another catalog. If that catalog was lost or this one "
        "replaces it, stop the controllers and run `dynrep recover`; otherwise give this deployment its own "
        "mqtt.prefix"
    ),
    Trouble.WRONG_STORE: (
        "the agent of site {site} is not on the store that the catalog knows. Mount that store or, if the "
        "new one is meant, run `dynrep bind {site}`"
    ),
    Trouble.CATALOG_BEHIND: (
        "site {site} has obeyed commands that this catalog does not know, as after restoring a backup. No "
        "command is sent. Stop the controllers and run `dynrep recover`"
    ),
    Trouble.SITE_BEHIND: (
        "site {site} has forgotten commands that it carried out, as after restoring a snapshot, and may be "
        "serving old copies. Stop the controllers and run `dynrep recover`"
    ),
    Trouble.TWO_AGENTS: (
        "two agents speak for the store of site {site}, as when it was cloned with its .dynrep folder. Stop "
        "the clone's agent or give it its own mqtt.prefix, and then run `dynrep verify --repair`"
    ),
}


@dataclass
class Standing:
    """What this controller has heard from one site."""

    status: Status | None = None  # the latest from the site's own store
    heard_at: float | None = None
    checked: bool = False  # its store obeys this catalog, and has seen nothing that the catalog lacks
    names_store: bool = False  # an agent that names its store has spoken, so there must be a binding
    trouble: Trouble = Trouble.NONE
    known_mark: int = 0  # the catalog has at least this
    answered_mark: int = 0  # the store has at least this, unless it has gone back
    asked_at: float | None = None
    started: str | None = None  # names the connection that last spoke for the store
    started_before: str | None = None
    turns: int = 0  # how often in a row the connection before has spoken again
    turned_at: float = 0.0

    def is_lively(self, wall: float) -> bool:
        """Whether the site's own agent has missed at most one status."""
        is_online = self.status is not None and self.status.online
        return is_online and wall - (self.heard_at or 0) <= 2 * STATUS_SECONDS

    def note_connection(self, started: str, wall: float) -> bool:
        """Take in the connection that a status came by. Returns whether the last came by another."""
        if started == self.started:
            return False
        self.turns = self.turns + 1 if started == self.started_before else 0
        self.started_before = self.started
        self.started = started
        self.turned_at = wall
        return True

    def has_twins(self, wall: float) -> bool:
        """Whether two connections take turns at speaking for the store."""
        return self.turns >= TURNS_OF_TWINS and wall - self.turned_at <= 2 * STATUS_SECONDS
