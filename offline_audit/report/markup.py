"""Builds HTML and SVG in which anything that is not `Markup` is escaped."""

from collections.abc import Iterable
from html import escape


class Markup(str):
    """Text that is already safe to put in a page."""


def tag(name: str, /, *children: str | Iterable[str], **attributes: str | float) -> Markup:
    """An element. In an attribute's name, underscores become hyphens and a trailing one is dropped."""
    pairs = "".join(_attribute(key, value) for key, value in attributes.items())
    parts = (part for child in children for part in ([child] if isinstance(child, str) else child))
    inner = "".join(part if isinstance(part, Markup) else escape(part) for part in parts)
    return Markup(f"<{name}{pairs}>{inner}</{name}>")


def _attribute(key: str, value: str | float) -> str:
    name = key.rstrip("_").replace("_", "-")
    text = escape(value) if isinstance(value, str) else round(value, 2)
    return f' {name}="{text}"'


def svg(width: float, height: float, label: str, *children: str | Iterable[str]) -> Markup:
    return tag("svg", *children, viewBox=f"0 0 {width} {height}", role="img", aria_label=label)


def section(title: str, *children: str | Iterable[str]) -> Markup:
    return tag("section", tag("h2", title), *children)


def legend(entries: Iterable[tuple[str, str]]) -> Markup:
    """A chart's key, from each entry's style and words."""
    return tag("p", (tag("span", tag("i", class_=style), words) for style, words in entries), class_="legend")


def table(headings: Iterable[str], rows: Iterable[Markup]) -> Markup:
    head = tag("thead", tag("tr", (tag("th", heading, scope="col") for heading in headings)))
    return tag("div", tag("table", head, tag("tbody", rows)), class_="scroll")


def row(name: str, *cells: str, style: str = "") -> Markup:
    return tag("tr", tag("th", name, scope="row"), (tag("td", cell) for cell in cells), class_=style)


def bar(parts: Iterable[tuple[str, float]], longest: float) -> Markup:
    """A stacked bar, from each part's style and amount."""
    pieces = (
        tag("i", class_=style, style=f"width:{100 * amount / longest:.2f}%")
        for style, amount in parts
        if amount > 0
    )
    return tag("div", pieces, class_="bar")
