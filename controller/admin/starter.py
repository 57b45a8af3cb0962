"""The config that `dynrep init` writes: every key with its meaning, and example sites or those of a log."""

import json
import textwrap
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

from controller.admin.survey import PlacedClients, Proposal
from controller.config.reference import RULES, SITE, Key, sections
from controller.errors import UsageError

_HEAD = """\
# dynrep's config. Keys that are commented out show their defaults. A variable such as DYNREP_KAFKA__TOPIC
# overrides a key, and a relative path starts at this file. The prices are examples: put in your own."""
_CLIENTS_HEAD = """\
## The busiest clients in the logs. A log does not say where a client is, and every saving rests on that.
## Move each to the site that it is at, and rename or remove the sites whose names start with "guess-"."""
# An example, and no defaults, since a rule with none of its keys would be an error.
_RULES = """\
## Placement rules. Only the one with the longest matching prefix applies to an object. For example:
##   [[rules]]
##   prefix = "customers/eu/"
##   sites = ["eu", "eu-west"]  # the only sites that may hold the bytes
##   pin = ["eu"]               # the sites that always hold a copy
##   min_copies = 2"""
_WEEK_SECONDS = 604_800
_EXAMPLE_SITES = {"us": 0.023, "eu": 0.0245, "latam": 0.0405}
_EXAMPLE_STORAGE = 0.023
_EXAMPLE_TRANSFER = 0.02
_FIRST_PORT = 9471

Values = Mapping[str, object]


def starter_text(proposal: Proposal | None = None) -> str:
    prices = _EXAMPLE_SITES if proposal is None else dict.fromkeys(proposal.sites, _EXAMPLE_STORAGE)
    values: dict[str, Values] = {
        "": {
            "policy": "frugal",
            "origin": next(iter(prices)),
            "keep_origin": True,
            "trash_seconds": _WEEK_SECONDS,
        },
        "prices": {"transfer": _EXAMPLE_TRANSFER},
    }
    parts = [_HEAD]
    for title, keys in sections().items():
        if title == SITE:
            parts += _site_sections(keys, prices)
        elif title == RULES:
            parts.append(_RULES)
        elif title == "source" and proposal is not None:
            parts += _source_sections(keys, proposal)
        else:
            parts.append(_section(title, keys, values.get(title, {})))
    return "\n\n".join(parts) + "\n"


def _site_sections(keys: list[Key], prices: Mapping[str, float]) -> list[str]:
    """Only the first site shows every key."""
    parts = []
    for index, (site, price) in enumerate(prices.items()):
        title = f"sites.{_toml_key(site)}"
        values = {
            "storage": price,
            "store": f"stores/{site}",
            "url": f"http://127.0.0.1:{_FIRST_PORT + index}",
        }
        parts.append(_table(title, values) if index else _section(title, keys, values))
    return parts


def _source_sections(keys: list[Key], proposal: Proposal) -> list[str]:
    values: dict[str, object] = {"default_site": proposal.sites[0]}
    if proposal.log_format is not None:
        values["format"] = proposal.log_format
    if proposal.keys_are_shared:
        values["name_with_bucket"] = True
    tables = {}
    if proposal.buckets:
        tables["buckets"] = _table("source.buckets", proposal.buckets)
    if networks := [placed for placed in proposal.clients if not placed.clients.is_edge]:
        tables["networks"] = _clients_table("source.networks", networks)
    if edges := [placed for placed in proposal.clients if placed.clients.is_edge]:
        tables["regions"] = _clients_table("source.regions", edges)
    return [_section("source", [key for key in keys if key.name not in tables], values), *tables.values()]


def _clients_table(title: str, clients: list[PlacedClients]) -> str:
    rows_by_site = defaultdict(list)
    for placed in clients:
        row = f"    {_toml(placed.clients.name)},  # {placed.share:.1%} of the bytes read"
        rows_by_site[placed.site].append(row)
    lines = [f"[{title}]", _CLIENTS_HEAD]
    for site, rows in rows_by_site.items():
        lines += [f"{_toml_key(site)} = [", *rows, "]"]
    return "\n".join(lines)


def _section(title: str, keys: list[Key], values: Values) -> str:
    """Each key below its meaning. One that has no value is commented out."""
    lines = [f"[{title}]"] if title else []
    for key in keys:
        text = key.text + (f" One of {', '.join(key.choices)}." if key.choices else "")
        lines += textwrap.wrap(text, 100, initial_indent="## ", subsequent_indent="## ")
        if key.name in values:
            lines.append(f"{key.name} = {_toml(values[key.name])}")
        else:
            lines.append(f"# {key.name} = {key.default or ''}".rstrip())
    return "\n".join(lines)


def _table(title: str, values: Values) -> str:
    return "\n".join(
        [f"[{title}]", *(f"{_toml_key(name)} = {_toml(value)}" for name, value in values.items())]
    )


def _toml(value: object) -> str:
    """For numbers, booleans, printable text and lists of them, JSON is also TOML."""
    return json.dumps(value, ensure_ascii=False)


def _toml_key(name: str) -> str:
    return _toml(name) if "." in name else name


def refuse_existing(path: Path) -> None:
    if path.exists():
        raise UsageError(f"{path} exists already, and was left as it is")


def write_starter(path: Path, text: str) -> None:
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        refuse_existing(path)
        raise UsageError(f"cannot write {path}: {error.strerror}") from None
