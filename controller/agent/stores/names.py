"""The names that a store accepts. The rules are the same everywhere, so no name aliases another."""

import re

from controller.agent.stores.base import BadNameError
from controller.sources.event_json import MAX_NAME_BYTES

OWN = ".dynrep"
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")


def check_name(name: str, max_bytes: int = MAX_NAME_BYTES, max_segment_bytes: int = MAX_NAME_BYTES) -> None:
    """Raises `BadNameError`, which says which rule `name` breaks."""
    try:
        encoded = name.encode()
    except UnicodeError:
        raise BadNameError(name, "it is not UTF-8") from None
    if len(encoded) > max_bytes:
        raise BadNameError(name, f"it is longer than {max_bytes} bytes")
    if _CONTROL.search(name):
        raise BadNameError(name, "it has a control character")
    for segment in name.split("/"):
        if segment in ("", ".", ".."):
            raise BadNameError(name, "a part between slashes is empty, '.' or '..'")
        if segment.casefold() == OWN:
            raise BadNameError(name, f"{OWN} is reserved")
        if len(segment.encode()) > max_segment_bytes:
            raise BadNameError(name, f"a part between slashes is longer than {max_segment_bytes} bytes")
