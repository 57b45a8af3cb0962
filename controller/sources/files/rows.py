"""Turns the rows of a table, of any file type, into events."""

import sys
from collections.abc import Mapping, Sequence
from itertools import repeat
from typing import Any, get_args

from controller.config.source import SourceSection
from controller.errors import UsageError
from controller.sources.event_json import (
    MAX_NAME_BYTES,
    MAX_SECONDS,
    MAX_SIZE_BYTES,
    EventParser,
    RejectedError,
)
from controller.sources.files.values import MILLISECONDS, parse_size, parse_time
from controller.sources.site_rules import SiteRules
from policies.events import Event, Op, Via

FIELDS = ("time", "object", "site", "size", "op", "version", "sent", "served_by", "via")
_OPS: dict[str, Op] = {op: op for op in get_args(Op)} | {"": "read"}
_VIAS: dict[str, Via] = {via: via for via in get_args(Via)}


def fold(header: str) -> str:
    return " ".join(header.split()).strip("\"' ").casefold()


def parse_columns(flags: Sequence[str]) -> dict[str, str]:
    """From `--column FIELD=NAME` flags."""
    columns = {}
    for flag in flags:
        field, _, name = flag.partition("=")
        if fold(field) not in FIELDS or not name.strip():
            raise UsageError(f"--column {flag}: write FIELD=NAME, with a field of {', '.join(FIELDS)}")
        columns[fold(field)] = name
    return columns


class Rows:
    def __init__(self, source: SourceSection, sites: Sequence[str], columns: Mapping[str, str]) -> None:
        self._headers = {field: fold(columns.get(field, field)) for field in FIELDS}
        placed = source.default_site is not None or source.random_seed is not None
        optional = {"op", "version", "sent", "served_by", "via", "site" if placed else ""} - set(columns)
        self.required = [field for field in FIELDS if field not in optional]
        self._unplaced = SiteRules(source, sites).guess
        self._check = EventParser(sites).check
        self._sites = {site.lower(): site for site in sites}

    def locate(self, headers: Sequence[str]) -> dict[str, int]:
        """The position of each field that is among `headers`."""
        folded = [fold(header) for header in headers]
        for header in self._headers.values():
            if folded.count(header) > 1:
                raise RejectedError("malformed", f"two columns are named {header!r}")
        return {field: folded.index(header) for field, header in self._headers.items() if header in folded}

    def lacking(self, headers: Sequence[str]) -> str | None:
        """Why `headers` will not do, if so."""
        found = self.locate(headers)
        missing = [field for field in self.required if field not in found]
        if not missing:
            return None
        names, seen = ", ".join(repr(self._headers[field]) for field in missing), str(list(headers))[1:-1]
        fix = f"--column {missing[0]}=NAME" + (", or use --random-sites SEED" if missing == ["site"] else "")
        return f"no column {names} among {seen:.300}; name yours with {fix}"

    def event(self, cells: Mapping[str, Any], decimal_mark: str = ".") -> Event:
        """`cells` holds text, numbers or None, by field."""
        time, name = parse_time(cells.get("time"), decimal_mark), _text(cells, "object")
        site = _text(cells, "site").strip() or self._unplaced(time, name)
        if site is None:
            raise RejectedError("unknown_site", "site: missing")
        op = _OPS.get(word := _text(cells, "op").strip().lower())
        if op is None:
            raise RejectedError("malformed", f"op: {word[:80]!r} is not one of {', '.join(get_args(Op))}")
        size = parse_size(cells.get("size"), decimal_mark)
        sent = parse_size(cells.get("sent"), decimal_mark, "sent")
        version = _text(cells, "version").strip()
        served_by = _text(cells, "served_by").strip()
        via = _VIAS.get(_text(cells, "via").strip())
        return self._check(time, name, site, size, op, version, sent=sent, served_by=served_by, via=via)

    def plain_events(
        self,
        times: list[float],
        names: list[str],
        sites: list[str],
        sizes: list[int],
        ops: list[str] | None,
        sent: list[int | None] | None,
    ) -> list[Event] | None:
        """The checks of `event`, a column at a time. None if any row needs a closer look."""
        first, last = min(times), max(times)
        if MILLISECONDS[0] <= first and last < MILLISECONDS[1]:
            times = [time / 1000 for time in times]
        elif not (first >= 0 and last < MAX_SECONDS):
            return None
        joined = "".join(names)
        longest = MAX_NAME_BYTES if joined.isascii() else MAX_NAME_BYTES // 4 if joined.isprintable() else 0
        if "\0" in joined or not all(names) or max(map(len, names)) > longest:
            return None
        known = {site: self._sites.get(site.strip().lower(), "") for site in set(sites)}
        if not all(known.values()) or min(sizes) < 0 or max(sizes) > MAX_SIZE_BYTES:
            return None
        objects = map(sys.intern, names)  # one string for each object, not for each event
        if not _OPS.keys() >= set(ops or ()):
            return None
        if sent and not all(0 <= count <= MAX_SIZE_BYTES for count in sent if count):
            return None
        known_ops = map(_OPS.__getitem__, ops or repeat(""))
        known_sites = map(known.__getitem__, sites)
        return list(
            map(Event, times, objects, known_sites, sizes, known_ops, repeat(None), sent or repeat(None))
        )


def _text(cells: Mapping[str, Any], field: str) -> str:
    value = cells.get(field)
    if isinstance(value, str):
        return value
    if value is None:
        return ""
    if type(value) is int:
        return str(value)
    raise RejectedError("malformed", f"{field}: {value!r:.40} is not text")
