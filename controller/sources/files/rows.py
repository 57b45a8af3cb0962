"""Turns the rows of a table, of any file type, into events.

Most rows are events as they stand. A row that was exported from a store's log names the store's operation, or
a client's address in place of a site. It becomes a request, and is then treated like a line of that log.
"""

import sys
from collections.abc import Callable, Mapping, Sequence
from itertools import repeat
from typing import Annotated, Any, get_args

import msgspec

from controller.config.source import SourceSection
from controller.sources.event_json import (
    MAX_NAME_BYTES,
    MAX_SECONDS,
    MAX_SIZE_BYTES,
    EventParser,
    RejectedError,
    SizeBasis,
    TraceEvent,
)
from controller.sources.files import overlooked
from controller.sources.files.cells import (
    Cells,
    has_failed,
    is_cache_hit,
    is_range,
    loose_text,
    strict_text,
    version_of,
    whole_bytes,
)
from controller.sources.files.columns import Columns, Layout, names_bytes_sent
from controller.sources.files.operations import OWN_OPS, is_store_operation, op_of
from controller.sources.files.tally import Tally
from controller.sources.files.values import parse_size, parse_time, ticks_per_second
from controller.sources.formats import s3
from controller.sources.formats.fields import decode_key
from controller.sources.requests import Ignored, LogEntry, LoggedRequest
from controller.sources.site_rules import SiteRules, parse_address
from policies.events import Event, Op, Via

SAMPLE_ROWS = 1000  # of each file, in which a column of operations is looked for
_VIAS: dict[str, Via] = {via: via for via in get_args(Via)}


class _PlainJson(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    time: Annotated[float, msgspec.Meta(lt=MAX_SECONDS)]
    object: str
    site: str
    size: int
    op: Op = "read"
    sent: int | None = None


PLAIN_JSON_KEYS = set(_PlainJson.__struct_fields__)
_decode_plain_json = msgspec.json.Decoder(_PlainJson).decode


class Rows:
    """Reads rows. With `sites` of None, any site is accepted. `take_request` gets the rows of logs."""

    def __init__(
        self,
        source: SourceSection,
        sites: Sequence[str] | None,
        named_columns: Mapping[str, str],
        tally: Tally,
        take_request: Callable[[LogEntry], Event | None],
    ) -> None:
        self.columns = Columns(
            named_columns,
            needs_site=source.default_site is None and source.random_seed is None,
            places_clients=bool(source.networks) or sites is None,
        )
        self._counts_cache_hits = source.count_cache_hits
        self._tally = tally
        self._take_request = take_request
        self._rules = SiteRules(source, sites or [])
        self._check = EventParser(sites).check
        self._sites = {site.lower(): site for site in sites or []}

    def layout(
        self, headers: Sequence[str], partitions: Mapping[str, str], decimal_mark: str = "."
    ) -> Layout:
        every = self.with_partitions(headers, partitions)
        found = self.columns.locate(every)
        op_header = every[found["op"]] if "op" in found else None
        if op_header is not None and self.columns.is_chosen("op", op_header):
            op_header = None
        size_is_sent = "size" in found and names_bytes_sent(every[found["size"]])
        return Layout(
            positions={field: at for field, at in found.items() if at < len(headers)},
            constants={field: partitions[every[at]] for field, at in found.items() if at >= len(headers)},
            guessed_op_column=op_header,
            size_is_sent=size_is_sent,
            decimal_mark=decimal_mark,
        )

    @staticmethod
    def with_partitions(headers: Sequence[str], partitions: Mapping[str, str]) -> list[str]:
        """A file's headers, and then those of its folders that it does not have itself."""
        own = {header.strip().casefold() for header in headers} if partitions else set()
        return [*headers, *(name for name in partitions if name.casefold() not in own)]

    def look_at_headers(self, headers: Sequence[str], layout: Layout) -> None:
        overlooked.look_at_headers(headers, layout, self.columns, self._tally)

    def look_for_ops(self, headers: Sequence[str], values: Sequence[Any], layout: Layout) -> None:
        overlooked.look_for_ops(headers, values, layout, self.columns, self._tally)

    def event(self, values: Sequence[Any], layout: Layout) -> Event | None:
        """None for a row that is no demand."""
        cells = {field: values[at] for field, at in layout.positions.items()} | layout.constants
        if has_failed(cells):
            return self._take_request(Ignored.FAILED)
        if is_cache_hit(cells) and not self._counts_cache_hits:
            return self._take_request(Ignored.CACHE_HIT)
        word = str(cells.get("op") or "").strip().lower()
        op = "delete" if word == "replay_delete" else self._op(word, layout)
        if op is None:
            return self._take_request(Ignored.OTHER_OPERATION)
        site = strict_text(cells, "site").strip()
        address = "" if site else loose_text(cells, "client")
        if site and site.lower() not in self._sites and parse_address(site):
            address = site
            site = ""
        if address or (word not in OWN_OPS and is_store_operation(word)):
            self._tally.served_remotely = True
            event = self._take_request(self._request(cells, layout, op, site, address))
        else:
            event = self._own_event(cells, layout, op, site)
        if event is None or op != "delete" or isinstance(event, TraceEvent):
            return event
        if layout.guessed_op_column is not None:  # a guess must not erase data
            self._tally.assume(
                f"Took deletes from the column {layout.guessed_op_column[:80]!r}. `publish` sends them for"
                " replays only, unless --column op=NAME names it."
            )
        elif word != "replay_delete":
            return event
        return TraceEvent.of(event, replay_only=True)

    def _op(self, word: str, layout: Layout) -> Op | None:
        try:
            return op_of(word)
        except KeyError:
            if layout.guessed_op_column is None:
                known = f"{', '.join(get_args(Op))}, an HTTP method or a store's operation"
                raise RejectedError("malformed", f"op: {word[:80]!r} is not one of {known}") from None
        self._tally.assume(
            f"Took a row for a read where its {layout.guessed_op_column[:80]!r} is no known operation."
            " Name the right column with --column op=NAME, or none with --column op=.",
            doubt="rows that may not be reads",
        )
        return "read"

    def _own_event(self, cells: Cells, layout: Layout, op: Op, site: str) -> Event:
        time = parse_time(cells.get("time"), layout.decimal_mark)
        name = strict_text(cells, "object")
        if not site:
            guess = self._rules.guess(time, name)
            if guess is None:
                raise RejectedError("unknown_site", "site: missing")
            site = guess
            self._tally.guessed_sites += 1
        event = self._check(
            time,
            name,
            self._site_named(site),
            parse_size("size", cells.get("size"), layout.decimal_mark),
            op,
            version_of(cells),
            sent=parse_size("sent", cells.get("sent"), layout.decimal_mark) if op == "read" else None,
            served_by=strict_text(cells, "served_by").strip(),
            via=_VIAS.get(loose_text(cells, "via")),
        )
        if op != "read":
            return event
        if layout.size_is_sent:
            self._tally.lacks_sizes = True
            read = msgspec.structs.replace(event, sent=event.size)
            basis: SizeBasis = "some_range" if is_range(cells) else "whole_read"
            return TraceEvent.of(read, size_basis=basis, client=event.site)
        if event.sent is None and is_range(cells):
            self._tally.unmeasured_ranges += 1
        return event

    def _site_named(self, text: str) -> str:
        """A table may name a site by one of its regions."""
        site = self._sites.get(text.lower(), self._rules.of_region(text))
        return text if site is None else site

    def _request(self, cells: Cells, layout: Layout, op: Op, site: str, address: str) -> LogEntry:
        operation = loose_text(cells, "op").upper()
        key = strict_text(cells, "object")
        if operation in s3.OPS:
            key = _s3_key(operation, key, loose_text(cells, "request"))
        elif key.startswith("/") and key.endswith("/"):
            key += "index.html"
        is_one_version = loose_text(cells, "version_id") != ""
        if op == "delete" and is_one_version and operation != "S3.CREATE.DELETEMARKER":
            return Ignored.ONE_VERSION
        size = whole_bytes("size", cells, layout)
        sent = whole_bytes("sent", cells, layout) if op == "read" else None
        if layout.size_is_sent:  # a write's response says nothing of the object
            sent = size if op == "read" else None
            size = None
        return LoggedRequest(
            time=parse_time(cells.get("time"), layout.decimal_mark),
            op=op,
            key=key,
            size=size,
            sent=sent,
            is_range=is_range(cells),
            version=version_of(cells),
            site=self._site_named(site),
            address=address,
            bucket=loose_text(cells, "bucket"),
            region=loose_text(cells, "region"),
            user=loose_text(cells, "user"),
            user_agent=loose_text(cells, "user_agent").strip('"[]').removeprefix("-") or None,
            by_lifecycle=operation in s3.LIFECYCLE_OPERATIONS or "LIFECYCLE" in operation,
        )

    def plain_json_event(self, text: str) -> Event | None:
        """The quick reading of a JSON line of the usual shape, or None if it needs a closer look."""
        try:
            row = _decode_plain_json(text)
            sent = row.sent if row.op == "read" else None
            site = self._sites[row.site.lower()]
            return self._check(row.time, row.object, site, row.size, row.op, sent=sent)
        except (ValueError, KeyError, RejectedError):
            return None

    def plain_events(
        self,
        times: list[float],
        names: list[str],
        sites: list[str],
        sizes: list[int],
        ops: list[str] | None,
        sent: list[int | None] | None,
    ) -> list[Event] | None:
        """The checks of `event`, by the column, or None if a row needs a closer look. Packed for speed."""
        ticks = ticks_per_second(min(times))
        if ticks is None or ticks != ticks_per_second(max(times)):
            return None
        if ticks > 1:
            times = [time / ticks for time in times]
        joined = "".join(names)
        if not (joined.isascii() or joined.isprintable()):
            return None
        longest = MAX_NAME_BYTES if joined.isascii() else MAX_NAME_BYTES // 4
        if "\0" in joined or not all(names) or max(map(len, names)) > longest:
            return None
        known = {site: self._sites.get(site.strip().lower(), "") for site in set(sites)}
        if not all(known.values()) or min(sizes) < 0 or max(sizes) > MAX_SIZE_BYTES:
            return None
        if ops and ops.count("read") == len(ops):
            ops = None
        if not OWN_OPS.keys() >= set(ops or ()):
            return None
        if sent and not all(0 <= count <= MAX_SIZE_BYTES for count in sent if count):
            return None
        if sent and ops:
            sent = [count if op in ("read", "") else None for count, op in zip(sent, ops, strict=True)]
        objects = map(sys.intern, names)  # one string for each object, not for each event
        rest: list[Any] = [map(OWN_OPS.__getitem__, ops or repeat(""))] if ops or sent else []
        rest += [repeat(None), sent] if sent else []
        return list(map(Event, times, objects, map(known.__getitem__, sites), sizes, *rest))


def _s3_key(operation: str, logged: str, request_line: str) -> str:
    key = s3.key_of(operation, logged, request_line)
    # With no request line to tell, the key is taken to be encoded twice, as Amazon mostly does.
    if not request_line and "%25" in logged and operation.startswith(("REST.", "WEBSITE.")):
        return decode_key(key)
    return key
