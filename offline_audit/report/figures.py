"""Costs, sizes and times in words, for the terminal and the page alike."""

from datetime import UTC, datetime
from math import floor, inf, log10

BASELINE_NAMES = {
    "everywhere": "a copy at every site",
    "home": "one home, remote reads",
    "forever": "keep every copy for ever",
    "fixed": "a fixed lifetime",
    "fixed_7d": "a lifetime of 7 days",
    "fixed_30d": "a lifetime of 30 days",
    "fixed_90d": "a lifetime of 90 days",
}
_SIZE_UNITS = ("KiB", "MiB", "GiB", "TiB", "PiB")
_SPANS = (("day", 86400), ("hour", 3600), ("minute", 60), ("second", 1))


def money(cost: float, beside: float | None = None) -> str:
    """A cost, with as many decimals as suit `beside`, so that a column lines up."""
    scale = abs(cost if beside is None else beside)
    if scale == 0:
        return "0.00"
    if not 1e-7 <= scale < 1e15:
        return f"{cost:.3e}"
    decimals = 0 if scale >= 1e5 else max(2, 3 - floor(log10(scale)))  # at least four digits
    return f"{cost:,.{decimals}f}"


def ratio_text(ratio: float | None) -> str:
    return "-" if ratio is None else f"{ratio:,.3f}"


def saving_text(saving: float | None) -> str:
    if saving is None:
        return "-"
    if abs(saving) < 0.0005:
        return "the same"
    return f"{abs(saving):,.1%} {'more' if saving < 0 else 'less'}"


def count_text(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def size_text(size_bytes: int) -> str:
    if size_bytes < 1024:
        return f"{size_bytes} B"
    power = min((size_bytes.bit_length() - 1) // 10, len(_SIZE_UNITS))
    return f"{size_bytes / 1024**power:.1f} {_SIZE_UNITS[power - 1]}"


def span_text(seconds: float) -> str:
    """A length of time, in the longest unit of which it holds at least two."""
    if seconds == inf:
        return "for ever"
    unit, length = next(((unit, length) for unit, length in _SPANS if seconds >= 2 * length), _SPANS[-1])
    number = f"{seconds / length:,.1f}".removesuffix(".0")
    return f"{number} {unit}{'' if number == '1' else 's'}"


def time_text(seconds: float, pattern: str = "%Y-%m-%d %H:%M:%S") -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime(pattern)
