"""The values in one row of a table, which may be text, numbers or None."""

from collections.abc import Mapping
from typing import Any

from controller.sources.event_json import RejectedError, byte_count
from controller.sources.files.columns import Layout
from controller.sources.files.values import is_blank, parse_size

Cells = Mapping[str, Any]  # by field
_NO_ERROR = ("", "0", "200", "ok", "none", "success")
_CACHE_HITS = ("hit", "refreshhit", "originshieldhit", "stale", "revalidated", "updating")


def whole_bytes(field: str, cells: Cells, layout: Layout) -> int | None:
    count = parse_size(field, cells.get(field), layout.decimal_mark)
    return None if count is None else byte_count(field, count)


def strict_text(cells: Cells, field: str) -> str:
    value = cells.get(field)
    if isinstance(value, str):
        return value
    if value is None:
        return ""
    if type(value) is int:
        return str(value)
    raise RejectedError("malformed", f"{field}: {value!r:.40} is not text")


def loose_text(cells: Cells, field: str) -> str:
    """For a field that only informs, so that no value is an error."""
    value = cells.get(field)
    text = "" if value is None else str(value).strip()
    return "" if is_blank(text) else text


def version_of(cells: Cells) -> str | None:
    version = strict_text(cells, "version").strip()
    return None if is_blank(version) else version


def has_failed(cells: Cells) -> bool:
    if "error_code" in cells and loose_text(cells, "error_code").lower() not in _NO_ERROR:
        return True
    return 300 <= _http_status(cells) < 600


def is_range(cells: Cells) -> bool:
    return _http_status(cells) == 206


def is_cache_hit(cells: Cells) -> bool:
    return "cache_status" in cells and loose_text(cells, "cache_status").lower() in _CACHE_HITS


def _http_status(cells: Cells) -> float:
    """0 if there is none. A column of that name may hold anything else."""
    try:
        return float(cells.get("status", 0))
    except (TypeError, ValueError, OverflowError):
        return 0
