"""Line charts over time, and one object's timeline, as inline SVG."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from math import ceil, floor, log10

from offline_audit.report.figures import time_text
from offline_audit.report.markup import Markup, legend, svg, tag
from offline_audit.report.objects import History

_TIME_STEPS = (
    1,
    5,
    15,
    30,
    60,
    300,
    900,
    1800,
    3600,
    10_800,
    21_600,
    43_200,
    86_400,
    172_800,
    604_800,
    1_209_600,
)
LANE = 26


@dataclass(frozen=True)
class Line:
    name: str
    style: str
    points: Sequence[tuple[float, float]]


@dataclass(frozen=True)
class _Axis:
    low: float
    high: float
    first_pixel: float
    last_pixel: float

    def __call__(self, value: float) -> float:
        share = (value - self.low) / (self.high - self.low) if self.high > self.low else 0.5
        return self.first_pixel + share * (self.last_pixel - self.first_pixel)


def line_chart(label: str, lines: Sequence[Line], start: float, end: float, low: float) -> Markup:
    values = [value for line in lines for _, value in line.points]
    reach = max(values, default=low) - low
    step = _round_step(reach / 5 if reach > 1e-3 * low else 0.2)
    ticks = [low + step * number for number in range(max(1, ceil(reach / step)) + 1)]
    x, y = _Axis(start, end, 52, 452), _Axis(low, ticks[-1], 216, 10)
    grid = [
        part
        for tick in ticks
        for part in (
            tag("line", x1=x.first_pixel, x2=x.last_pixel, y1=y(tick), y2=y(tick), class_="grid"),
            tag("text", _short(tick), x=x.first_pixel - 8, y=y(tick) + 4, text_anchor="end"),
        )
    ]
    paths = [
        tag(
            "polyline",
            tag("title", line.name),
            points=" ".join(f"{x(time):.1f},{y(value):.1f}" for time, value in line.points),
            class_=line.style,
        )
        for line in reversed(lines)
    ]
    picture = svg(470, 242, label, grid, _time_ticks(x, 216, 216, 5), paths)
    return tag("figure", tag("h3", label), picture, legend((line.style, line.name) for line in lines))


def timeline(history: History, sites: Sequence[str]) -> Markup:
    used = {create.site for create, _ in history.copies} | {event.site for event in history.events}
    lanes = {site: 16 + LANE * number for number, site in enumerate(site for site in sites if site in used)}
    x, bottom = _Axis(history.start, history.end, 112, 945), LANE * len(lanes) + 6
    parts = list(_time_ticks(x, 0, bottom, 9))
    for site, y in lanes.items():
        shown = site if len(site) <= 15 else f"{site[:14]}…"
        parts.append(tag("text", shown, tag("title", site), x=x.first_pixel - 10, y=y + 4, text_anchor="end"))
    for create, drop in history.copies:
        words = f"{create.site}: made {time_text(create.time)} ({create.reason})"
        words += f", dropped {time_text(drop.time)} ({drop.reason})" if drop else ""
        left, right = x(create.time), x(drop.time if drop else history.end)
        box = {"x": left, "y": lanes[create.site] - 7, "width": max(right - left, 1.5), "height": 14}
        parts.append(tag("rect", tag("title", words), class_="copy", rx=2, **box))
    reads = "".join(f"M{x(e.time):.1f} {lanes[e.site] - 4}v8" for e in history.events if e.op == "read")
    parts.append(tag("path", d=reads, class_="read"))
    for move in history.transfers:
        title = tag("title", f"{move.source} to {move.site}, {time_text(move.time)} ({move.reason})")
        at, y = x(move.time), lanes.get(move.site, 0)
        line = tag("line", x1=at, x2=at, y1=lanes[move.source or move.site], y2=y)
        parts.append(tag("g", title, line, tag("circle", cx=at, cy=y, r=3.5), class_="transfer"))
    changes = [event for event in history.events if event.op != "read"]
    for event in changes:
        title, corner = tag("title", f"{event.op}, {time_text(event.time)}"), f"{x(event.time):.1f}"
        parts.append(tag("path", title, d=f"M{corner} {lanes[event.site] - 6}l6 6-6 6-6-6z", class_="change"))
    entries = [("copy", "copy"), ("read", "read"), ("transfer", "transfer, to the dot")]
    entries += [("change", "write or delete")] * bool(changes)
    picture = svg(970, bottom + 26, "Copies and transfers by site over time", parts)
    return tag("figure", tag("div", picture, class_="scroll wide"), legend(entries))


def _time_ticks(x: _Axis, top: float, bottom: float, most: int) -> Iterator[Markup]:
    for time, pattern in _round_times(x.low, x.high, (x.high - x.low) / most):
        yield tag("line", x1=x(time), x2=x(time), y1=top, y2=bottom + 4, class_="grid")
        yield tag("text", time_text(time, pattern), x=x(time), y=bottom + 19, text_anchor="middle")


def _round_times(start: float, end: float, least_seconds: float) -> Iterator[tuple[float, str]]:
    """Each with the pattern of its label."""
    if step := next((step for step in _TIME_STEPS if step >= least_seconds), None):
        for time in range(ceil(start / step) * step, floor(end) + 1, step):
            yield time, "%H:%M:%S" if step < 60 else "%H:%M" if time % 86_400 else "%d %b"
        return
    first, last = (datetime.fromtimestamp(time, UTC).year for time in (start, end))
    for month in range(12 * first, 12 * last + 12, ceil(least_seconds / (31 * 86_400))):
        if start <= (moment := datetime(month // 12, month % 12 + 1, 1, tzinfo=UTC).timestamp()) <= end:
            yield moment, "%b %Y"


def _round_step(least: float) -> float:
    power = 10.0 ** floor(log10(max(least, 1e-300)))
    return next(factor * power for factor in (1, 2, 2.5, 5, 10, 20) if factor * power >= least)


def _short(value: float) -> str:
    for unit, suffix in ((1e15, ""), (1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")):
        if value >= unit:
            return f"{value / unit:.4g}{suffix}" if suffix else f"{value:.2g}"
    return f"{value:.5g}"
