"""Turns a bucket server's refusals into the stores' own errors."""

import contextlib
import re
from collections.abc import Iterator

from obstore.exceptions import AlreadyExistsError, BaseError, PreconditionError

from controller.agent.stores.base import ArchivedError, ChangedError, StoreError, StoreFullError

MAX_MESSAGE_CHARACTERS = 1500
_CODE = re.compile(r"<Code>(\w+)</Code>")
_ARCHIVED = ("BlobArchived", "BlobBeingRehydrated", "InvalidObjectState")
_FULL = ("StorageFull", "QuotaExceeded", "InsufficientStorage")
# Servers also answer 409 and 412 for a lease, a snapshot or a legal hold, where no bytes have changed.
_TAKEN = (
    "BlobAlreadyExists",
    "ConditionNotMet",
    "ConditionalRequestConflict",
    "ExistingObjectIsDirectory",
    "ExistingObjectIsFile",
    "PreconditionFailed",
)


class BadRequestError(StoreError):
    """The server calls the request malformed, as some do for a key that they cannot hold."""


class NoLoginError(StoreError):
    """Direct requests cannot be made at all with these settings and libraries."""


def error_code(answer: str) -> str:
    """The code in a server's XML answer, or "" if it has none."""
    found = _CODE.search(answer)
    return found[1] if found else ""


def describe(error: Exception) -> str:
    """The error's message, without obstore's debug dump, a server's XML, or a URL's signature."""
    first_line = str(error).partition("\n")[0]
    message = re.sub(r"\?\S+", "", first_line.partition("<")[0]).strip()
    return f"{message[:MAX_MESSAGE_CHARACTERS]} {error_code(str(error))}".rstrip()


def refusal(message: str, code: str) -> StoreError:
    if code in _ARCHIVED:
        return ArchivedError(f"the object is archived, and cannot be read until you restore it ({code})")
    if code.endswith(_FULL) or "507 Insufficient Storage" in message:
        return StoreFullError(message)
    if "400 Bad Request" in message:
        return BadRequestError(message)
    return StoreError(message)


@contextlib.contextmanager
def translated() -> Iterator[None]:
    """Raises what obstore raises inside as a `StoreError` or a `ChangedError`."""
    try:
        yield
    except (BaseError, OSError, ValueError) as error:
        code = error_code(str(error))
        message = describe(error)
        if isinstance(error, AlreadyExistsError | PreconditionError):
            if not code or code in _TAKEN:
                raise ChangedError("other bytes took the name") from None
            message = message.replace(" already exists:", ":")  # obstore's guess at what a 409 means
        raise refusal(message, code) from None
