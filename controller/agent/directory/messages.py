"""What the agents' directories ask each other. Readers ignore fields that they do not know."""

from typing import Literal

from msgspec import Struct

from controller.agent.directory.changes import NameChange


class Sender(Struct, frozen=True, omit_defaults=True):
    """Who speaks, so that no foreign deployment or wrong store is believed."""

    site: str
    store: str
    catalog: str | None = None  # the store's owner
    serial: int = 0  # of the owner's latest word on which store is whose
    sites: str = ""  # a digest of the sites that have a url in its config


class Pull(Struct, tag="pull", kw_only=True, omit_defaults=True):
    """Send the changes past my place in your directory."""

    directory: str = ""  # the one that `after` is a position in
    after: int = 0
    max_bytes: int
    position: int = 0  # the sender's own newest, so that the receiver sees whether to pull in turn
    returning: bool = False  # the sender has just started, or could not reach the receiver


class Lookup(Struct, tag="lookup", omit_defaults=True):
    """Send the latest change to one name."""

    name: str
    bucket: bool = False


class Tell(Struct, tag="tell"):
    """Record this change, for which a client is waiting."""

    change: NameChange


class NameClaim(Struct, tag="claim", kw_only=True, omit_defaults=True):
    """Let me, and no one else, change this name on this condition."""

    name: str
    token: str
    absent: bool = False
    etag: str | None = None
    known: NameChange | None = None


class Release(Struct, tag="release"):
    """The claim has ended, and this is the name's latest change."""

    name: str
    token: str
    outcome: NameChange | None


class Inquiry(Struct, tag="inquiry"):
    """Has your claim ended?"""

    name: str
    token: str


class Search(Struct, tag="search"):
    """Do you have the bytes of this version, or of a later one?"""

    change: NameChange


class RollCall(Struct, tag="roll_call"):
    """Which of these objects do you have no copy of on record?"""

    names: list[str]


Request = Pull | Lookup | Tell | NameClaim | Release | Inquiry | Search | RollCall
ClaimVerdict = Literal["granted", "failed", "missing", "busy"]


class Question(Struct):
    sender: Sender
    request: Request


class Reply(Struct, kw_only=True, omit_defaults=True):
    changes: list[NameChange] = []

    directory: str = ""  # Pull
    position: int = 0  # Pull: of the last change
    more: bool = False  # Pull
    joining: bool = False  # Pull: the site is still listing its records of before the directory
    refilling: bool = False  # Pull: it has lost its records, and has yet to get the directory back

    verdict: ClaimVerdict | None = None  # Claim
    ended: bool = False  # Inquiry
    lacks: list[str] = []  # Search, RollCall


class SignedReply(Struct):
    sender: Sender
    reply: Reply
