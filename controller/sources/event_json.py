"""Turns one JSON message into an event, or says why it is none.

A message is first tried against the usual shape, which msgspec decodes and checks in one step. Whatever does
not fit goes the long way, through pydantic and `EventParser.check`, which also word the errors. A property
test holds the two ways to the same result.
"""

from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from functools import cached_property
from typing import Annotated, Any, Literal, NotRequired, Self

import msgspec
from pydantic import Field, StrictInt, StrictStr, TypeAdapter, ValidationError
from pydantic_core import from_json
from typing_extensions import TypedDict

from policies.events import Event, Op, Via

MAX_EVENT_BYTES = 65_536
MAX_NAME_BYTES = 1024
MAX_BUCKET_BYTES = 63
MAX_VERSION_CHARS = 256
MAX_SHARED_NAMES = 32_768
MAX_SIZE_BYTES = 2**50
MAX_SECONDS = 1e11  # the year 5138; Unix milliseconds lie above it

# What stands in for a size that a log does not state. controller/sources/sizes.py makes sizes of these.
SizeBasis = Literal["whole_read", "some_range", "lower_bound", "upload_part"]
_Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]


class EventJson(TypedDict):
    """An access event. Other keys are ignored."""

    time: _Number | StrictStr
    object: StrictStr
    site: StrictStr
    size: NotRequired[StrictInt | _Number | None]
    op: NotRequired[Literal[Op, "replay_delete"] | None]
    version: NotRequired[Annotated[StrictStr, Field(max_length=MAX_VERSION_CHARS)] | StrictInt | None]
    sent: NotRequired[StrictInt | _Number | None]
    served_by: NotRequired[StrictStr | None]
    via: NotRequired[Via | None]
    held_at: NotRequired[StrictStr | None]


class TraceEvent(Event, frozen=True, gc=False):
    """An event of a trace that is uncertain in a way that matters after it is read."""

    replay_only: bool = False  # a delete that a replay counts and a controller must not act on
    size_basis: SizeBasis | None = None  # set if `size` is only the least that the object can have
    client: str = ""  # who read "some_range"

    @classmethod
    def of(
        cls, event: Event, *, replay_only: bool = False, size_basis: SizeBasis | None = None, client: str = ""
    ) -> Self:
        fields = msgspec.structs.asdict(event)
        return cls(**fields, replay_only=replay_only, size_basis=size_basis, client=client)


_validate = TypeAdapter(EventJson).validator.validate_json


class _Plain(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    """The usual shape, within every limit. It is read several times faster; all else goes the long way."""

    time: Annotated[float, msgspec.Meta(ge=0, lt=MAX_SECONDS)]
    object: Annotated[str, msgspec.Meta(min_length=1, max_length=MAX_NAME_BYTES // 4)]
    site: str
    size: Annotated[int, msgspec.Meta(ge=0, le=MAX_SIZE_BYTES)]
    op: Op = "read"
    version: Annotated[str, msgspec.Meta(min_length=1, max_length=MAX_VERSION_CHARS)] | None = None
    sent: Annotated[int, msgspec.Meta(ge=0, le=MAX_SIZE_BYTES)] | None = None
    served_by: str | None = None
    via: Via | None = None
    held_at: None = None  # only a few writes have one, and they go the long way
    served_remotely: bool = False  # `publish` says so of a log's events, for a replay of the topic


_decode_plain = msgspec.json.Decoder(_Plain).decode


class RejectedError(Exception):
    """A message or row that is no valid event. `reason` is one of a few fixed words, for metrics."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


class EventParser:
    """Reads and checks dynrep's own events. With `sites` of None, any site is accepted as written."""

    def __init__(self, sites: Iterable[str] | None, *, live: bool = True) -> None:
        self._sites: dict[str, str] | None = None
        if sites is not None:
            self._sites = {spelling: site for site in sites for spelling in (site, site.lower())}
        self._live = live
        self._names: dict[str, str] = {}  # events that share a name's string are quicker to look up

    @cached_property
    def _decode_usual(self) -> Callable[[Any], _Plain]:
        """Also checks the sites, and gives the config's own strings for them."""
        # Of two sites whose names differ only in case, one may stand for both.
        site: Any = Literal[tuple(name for name, meant in (self._sites or {}).items() if name == meant)]
        fields: list[Any] = [("site", site), ("served_by", site | None, None)]
        usual: Any = msgspec.defstruct("Usual", fields, bases=(_Plain,))
        return msgspec.json.Decoder(usual).decode

    def parse_usual(self, messages: list[Any]) -> list[Event] | None:
        """What `parse` gives for each message, or None unless all have the usual shape. Packed for speed."""
        try:
            # JSON has no other way to write a NUL.
            if (
                not self._sites
                or max(map(len, messages)) > MAX_EVENT_BYTES
                or b"\\u0000" in b"".join(messages)
            ):
                return None
            if len(self._names) > MAX_SHARED_NAMES:
                self._names.clear()
            shared = self._names.setdefault
            return [
                Event(
                    m.time,
                    shared(m.object, m.object),
                    m.site,
                    m.size,
                    m.op,
                    m.version,
                    m.sent,
                    m.served_by,
                    m.via,
                )
                for m in map(self._decode_usual, messages)
            ]
        except (TypeError, ValueError):  # the first is for a record with no value
            return None

    def parse(self, message: bytes | None) -> Event | None:
        """None if the parser is live and the event is for replays only. A measured hot path, so packed."""
        if not message or len(message) > MAX_EVENT_BYTES:
            message = check_length(message)
        try:
            plain = _decode_plain(message)
            site, served_by, name, version = plain.site, plain.served_by, plain.object, plain.version
            if self._sites is not None:
                site, served_by = self._sites[site], served_by and self._sites[served_by]
            if "\0" not in name and served_by != "" and (version is None or "\0" not in version):
                return Event(
                    plain.time, name, site, plain.size, plain.op, version, plain.sent, served_by, plain.via
                )
        except (ValueError, KeyError):
            pass
        return self.parse_any(message)

    def parse_any(self, message: bytes) -> Event | None:
        """The long way, for a message of any shape."""
        try:
            fields = _validate(message)
        except ValidationError as error:
            raise _rejection(error) from None
        time = fields["time"]
        version = fields.get("version")
        op: Op | Literal["replay_delete"] = fields.get("op") or "read"
        event = self.check(
            parse_iso_time(time) if isinstance(time, str) else time,
            fields["object"],
            fields["site"],
            fields.get("size"),
            "delete" if op == "replay_delete" else op,
            None if version is None else str(version),
            sent=fields.get("sent"),
            served_by=fields.get("served_by"),
            via=fields.get("via"),
            held_at=fields.get("held_at"),
        )
        if op != "replay_delete":
            return event
        return None if self._live else TraceEvent.of(event, replay_only=True)

    def check(
        self,
        time: float,
        name: str,
        site: str,
        size: float | None,
        op: Op = "read",
        version: str | None = None,
        *,
        sent: float | None = None,
        served_by: str | None = None,
        via: Via | None = None,
        held_at: str | None = None,
    ) -> Event:
        """The rules for an event's values, whatever format they came in."""
        if not 0 <= time < MAX_SECONDS:
            raise RejectedError("bad_number", f"time: {time!r} is not in Unix seconds")
        if size is None:
            if op != "delete":
                raise RejectedError("malformed", "size: Field required")
            size = 0
        size = byte_count("size", size)
        sent = None if sent is None else byte_count("sent", sent)
        _check_name(name)
        if version:
            _check_version(version)
        site = self._known_site("site", site)
        served_by = self._known_site("served_by", served_by) if served_by else None
        if held_at and not (op == "write" and version):
            raise RejectedError("malformed", "held_at: only a write with a version can have it")
        held_at = self._known_site("held_at", held_at) if held_at else None
        return Event(time, name, site, size, op, version or None, sent, served_by, via, held_at)

    def _known_site(self, key: str, written: str) -> str:
        if self._sites is None:
            return written
        site = self._sites.get(written) or self._sites.get(written.strip().lower())
        if site is None:
            raise RejectedError("unknown_site", f"{key}: {written[:80]!r} is not in the config")
        return site


def _rejection(error: ValidationError) -> RejectedError:
    """A number that is not finite fails each type of its field, and only one of those errors says why."""
    problems = error.errors(include_url=False)
    problem = next((found for found in problems if found["type"] == "finite_number"), problems[0])
    reason = "bad_number" if problem["type"] == "finite_number" else "malformed"
    return RejectedError(reason, ": ".join([*map(str, problem["loc"][:1]), problem["msg"]]))


def is_too_long(name: str) -> bool:
    """In `BUCKET/KEY` the key alone may reach the limit, as it may at Amazon."""
    encoded = name.encode()
    bucket_bytes = encoded.find(b"/", 0, MAX_BUCKET_BYTES + 1) + 1
    return len(encoded) - bucket_bytes > MAX_NAME_BYTES


def _check_name(name: str) -> None:
    if not name or "\0" in name:
        raise RejectedError("bad_name", "object: the name is empty or holds a NUL")
    length_bytes = len(name) if name.isascii() else _utf8_bytes("object", name)
    if length_bytes > MAX_NAME_BYTES and is_too_long(name):
        raise RejectedError("bad_name", f"object: the name is longer than {MAX_NAME_BYTES} bytes")


def _check_version(version: str) -> None:
    if len(version) > MAX_VERSION_CHARS or "\0" in version:
        raise RejectedError("malformed", f"version: holds a NUL or over {MAX_VERSION_CHARS} characters")
    _utf8_bytes("version", version)


def byte_count(key: str, number: float) -> int:
    if not 0 <= number <= MAX_SIZE_BYTES or number % 1:
        raise RejectedError("bad_number", f"{key}: {str(number)[:40]} is not a number of bytes up to 2^50")
    return int(number)


def _utf8_bytes(key: str, text: str) -> int:
    """The length of `text` in UTF-8. Raises `RejectedError` if it holds undecoded bytes."""
    try:
        return len(text.encode())
    except UnicodeError:
        raise RejectedError("bad_name", f"{key}: {text[:80]!r} holds bytes that are not text") from None


def check_length(message: bytes | None) -> bytes:
    if not message:
        raise RejectedError("malformed", "the message is empty")
    if len(message) > MAX_EVENT_BYTES:
        raise RejectedError(
            "too_large", f"the message has {len(message)} bytes; the limit is {MAX_EVENT_BYTES}"
        )
    return message


def parse_json(text: str) -> Any:
    """Any JSON value, within the limits on an event's size and nesting."""
    try:
        return from_json(check_length(text.encode(errors="surrogatepass")))
    except ValueError as error:
        raise RejectedError("malformed", f"not JSON: {error}") from None


def parse_iso_time(text: str) -> float:
    """Unix seconds, from ISO 8601. A time with no offset is UTC."""
    try:
        if text.strip().replace(".", "").replace(",", "").isdigit():  # could pass as a compact date
            raise ValueError
        moment = datetime.fromisoformat(text.strip())
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    except (ValueError, OverflowError):
        raise RejectedError("malformed", f"time: {text[:80]!r} is neither a number nor ISO 8601") from None
