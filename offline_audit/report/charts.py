"""Line charts over time, and one object's timeline, as inline SVG."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from math import ceil, floor, log10

from offline_audit.report.figures import time_text
from offline_audit.report.markup import Markup, legend, svg, tag
from offline_audit.report.objects import History

MINUTE = 60
HOUR = 3600
DAY = 86_400
_TIME_STEPS = (
    *(1, 5, 15, 30),
    *(count * MINUTE for count in (1, 5, 15, 30)),
    *(count * HOUR for count in (1, 3, 6, 12)),
    *(count * DAY for count in (1, 2, 7, 14)),
)
LANE = 26  # the height of one site in a timeline
MAX_LABEL_CHARS = 13


@dataclass(frozen=True)
class ChartLine:
    name: str
    style: str  # a class in style.css
    points: Sequence[tuple[float, float]]  # each a time and a value


@dataclass(frozen=True)
class _Axis:
    """Turns a value into a pixel."""

    low: float
    high: float
    first_pixel: float
    last_pixel: float

    def __call__(self, value: float) -> float:
        share = (value - self.low) / (self.high - self.low) if self.high > self.low else 0.5
        return self.first_pixel + share * (self.last_pixel - self.first_pixel)


def line_chart(label: str, lines: Sequence[ChartLine], start: float, end: float, low: float) -> Markup:
    """Values from `low` upwards, against time. The first line is drawn on top."""
    ticks = _value_ticks(low, max((value for line in lines for _, value in line.points), default=low))
    x = _Axis(start, end, 60, 452)
    y = _Axis(low, ticks[-1], 216, 10)
    grid = []
    for tick in ticks:
        grid.append(tag("line", x1=x.first_pixel, x2=x.last_pixel, y1=y(tick), y2=y(tick), class_="grid"))
        grid.append(tag("text", _short(tick), x=x.first_pixel - 8, y=y(tick) + 4, text_anchor="end"))
    paths = []
    for line in reversed(lines):
        points = " ".join(f"{x(time):.1f},{y(value):.1f}" for time, value in line.points)
        paths.append(tag("polyline", tag("title", line.name), points=points, class_=line.style))
    picture = svg(470, 242, label, grid, _time_ticks(x, top=216, bottom=216, most=5), paths)
    return tag("figure", tag("h3", label), picture, legend((line.style, line.name) for line in lines))


def timeline(history: History, sites: Sequence[str]) -> Markup:
    """One lane for each site that held or used the object."""
    used = {create.site for create, _ in history.copies} | {event.site for event in history.events}
    lanes = {site: 16 + LANE * number for number, site in enumerate(site for site in sites if site in used)}
    x = _Axis(history.start, history.end, 112, 945)
    bottom = LANE * len(lanes) + 6
    changes = list(_changes(history, x, lanes))
    picture = svg(
        970,
        bottom + 26,
        "Copies and transfers by site over time",
        _time_ticks(x, top=0, bottom=bottom, most=9),
        _lane_labels(x, lanes),
        _copies(history, x, lanes),
        _reads(history, x, lanes),
        _transfers(history, x, lanes),
        changes,
    )
    entries = [("copy", "copy"), ("read", "read"), ("transfer", "transfer, to the dot")]
    if changes:
        entries.append(("change", "write or delete"))
    return tag("figure", tag("div", picture, class_="scroll wide"), legend(entries))


def _lane_labels(x: _Axis, lanes: dict[str, int]) -> Iterator[Markup]:
    for site, y in lanes.items():
        shown = site if len(site) <= MAX_LABEL_CHARS else f"{site[: MAX_LABEL_CHARS - 1]}…"
        yield tag("text", shown, tag("title", site), x=x.first_pixel - 10, y=y + 4, text_anchor="end")


def _copies(history: History, x: _Axis, lanes: dict[str, int]) -> Iterator[Markup]:
    for create, drop in history.copies:
        words = f"{create.site}: made {time_text(create.time)} ({create.reason})"
        if drop is not None:
            words += f", dropped {time_text(drop.time)} ({drop.reason})"
        left = x(create.time)
        right = x(history.end if drop is None else drop.time)
        box = {"x": left, "y": lanes[create.site] - 7, "width": max(right - left, 1.5), "height": 14}
        yield tag("rect", tag("title", words), class_="copy", rx=2, **box)


def _reads(history: History, x: _Axis, lanes: dict[str, int]) -> Markup:
    reads = (event for event in history.events if event.op == "read")
    strokes = "".join(f"M{x(read.time):.1f} {lanes[read.site] - 4}v8" for read in reads)
    return tag("path", d=strokes, class_="read")


def _transfers(history: History, x: _Axis, lanes: dict[str, int]) -> Iterator[Markup]:
    for move in history.transfers:
        title = tag("title", f"{move.source} to {move.site}, {time_text(move.time)} ({move.reason})")
        at = x(move.time)
        y = lanes.get(move.site, 0)
        line = tag("line", x1=at, x2=at, y1=lanes.get(move.source or "", y), y2=y)
        yield tag("g", title, line, tag("circle", cx=at, cy=y, r=3.5), class_="transfer")


def _changes(history: History, x: _Axis, lanes: dict[str, int]) -> Iterator[Markup]:
    for event in history.events:
        if event.op != "read":
            title = tag("title", f"{event.op}, {time_text(event.time)}")
            diamond = f"M{x(event.time):.1f} {lanes[event.site] - 6}l6 6-6 6-6-6z"
            yield tag("path", title, d=diamond, class_="change")


def _time_ticks(x: _Axis, top: float, bottom: float, most: int) -> Iterator[Markup]:
    for time, label in _round_times(x.low, x.high, (x.high - x.low) / most):
        yield tag("line", x1=x(time), x2=x(time), y1=top, y2=bottom + 4, class_="grid")
        yield tag("text", label, x=x(time), y=bottom + 19, text_anchor="middle")


def _round_times(start: float, end: float, least_seconds: float) -> Iterator[tuple[float, str]]:
    """Round times at least `least_seconds` apart, each with its label."""
    step = next((step for step in _TIME_STEPS if step >= least_seconds), None)
    if step is None:
        months = ceil(least_seconds / (31 * DAY))
        step_months = next((count for count in (1, 2, 3, 4, 6) if count >= months), 12 * ceil(months / 12))
        yield from _round_months(start, end, step_months)
        return
    for time in range(ceil(start / step) * step, floor(end) + 1, step):
        if step < MINUTE:
            yield time, time_text(time, "%H:%M:%S")
        elif time % DAY:
            yield time, time_text(time, "%H:%M")
        else:
            yield time, time_text(time, "%d %b")


def _round_months(start: float, end: float, step_months: int) -> Iterator[tuple[float, str]]:
    first_year = datetime.fromtimestamp(start, UTC).year
    last_year = datetime.fromtimestamp(end, UTC).year
    for month in range(12 * first_year, 12 * last_year + 12, step_months):
        time = datetime(month // 12, month % 12 + 1, 1, tzinfo=UTC).timestamp()
        if start <= time <= end:
            yield time, time_text(time, "%b %Y")


def _value_ticks(low: float, high: float) -> list[float]:
    """About five round values, from `low` to `high` or just above it."""
    reach = high - low
    is_flat = reach <= 1e-3 * low
    step = _round_step(0.2 if is_flat else reach / 5)
    return [low + step * number for number in range(max(1, ceil(reach / step)) + 1)]


def _round_step(least: float) -> float:
    power = 10.0 ** floor(log10(max(least, 1e-300)))
    return next(factor * power for factor in (1, 2, 2.5, 5, 10, 20) if factor * power >= least)


def _short(value: float) -> str:
    if value >= 1e15:
        return f"{value:.2g}"
    for unit, suffix in ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")):
        if value >= unit:
            return f"{value / unit:.4g}{suffix}"
    return f"{value:.5g}"
