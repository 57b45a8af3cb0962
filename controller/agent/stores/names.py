"""The names that a store accepts, and where it keeps those that cannot be a path or a key of their own.

Such a name is *escaped*: its bytes lie at `.dynrep/escaped-v1/HASH`, where HASH is the name's SHA-256, and
the name itself in `HASH.name` beside them. That note is written before the bytes and removed after them. No
name has an own place under `.dynrep`, so two names never meet.

The agent does not move a name between its two places. Both are taken only if someone else wrote the own place
later, so that one counts. The escaped bytes were then overwritten, and go before the own place is freed.
"""

import functools
import hashlib

from controller.agent.stores.base import BadNameError
from controller.sources.event_json import MAX_NAME_BYTES, is_too_long

OWN = ".dynrep"
ESCAPED_FOLDER = "escaped-v1"
ESCAPED = f"{OWN}/{ESCAPED_FOLDER}"
NAME_SUFFIX = ".name"
MAX_PART_BYTES = 255


def check_name(name: str) -> None:
    """Raises `BadNameError`, which says which rule `name` breaks."""
    try:
        encoded = name.encode()
    except UnicodeError:
        raise BadNameError(name, "it is not UTF-8") from None
    if not name or "\0" in name:
        raise BadNameError(name, "it is empty or holds a NUL")
    if len(encoded) > MAX_NAME_BYTES and is_too_long(name):
        raise BadNameError(name, f"it is longer than {MAX_NAME_BYTES} bytes")


def leads_astray(name: str) -> bool:
    """Whether `name`, taken as a path, could leave its store or enter an agent's own folder."""
    return any(part in (".", "..") or part.casefold() == OWN for part in name.split("/"))


def has_empty_part(name: str) -> bool:
    return "" in name.split("/")


def has_long_part(name: str) -> bool:
    return any(len(part) > MAX_PART_BYTES for part in name.encode().split(b"/"))


@functools.lru_cache(maxsize=1024)  # each step of a command asks again
def is_path(name: str) -> bool:
    """Whether a file can have this name."""
    return not (has_empty_part(name) or leads_astray(name) or has_long_part(name))


def escaped(name: str) -> str:
    return f"{ESCAPED}/{hashlib.sha256(name.encode()).hexdigest()}"


def unescaped(place: str, note: bytes | None) -> str | None:
    """The name of the bytes at `place`, given the note beside them. None if that is lost or damaged."""
    name = (note or b"").decode(errors="replace")
    return name if escaped(name) == place else None


def unreachable(name: str) -> BadNameError:
    """For a listing that finds someone else's bytes in a place that the agent never goes to."""
    return BadNameError(name, "it cannot be reached safely under its own name; write it through an agent")
