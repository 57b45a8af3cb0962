"""Writes the docs that come from the code. Run `make docs`."""

import json

import msgspec
from pydantic import TypeAdapter

from controller import wire
from controller.config.reference import sections
from controller.sources.event_json import EventJson
from tests.servers.process import ROOT

DOCS = ROOT / "docs"
MARKER = "<!-- `make docs` writes the rest of this page from the code. -->\n"
DIALECT = {"$schema": "https://json-schema.org/draft/2020-12/schema"}


def _configuration():
    head = (DOCS / "configuration.md").read_text().partition(MARKER)[0]
    parts = []
    for title, keys in sections().items():
        rows = ["| key | default | meaning |", "|---|---|---|"]
        for key in keys:
            default = "required" if key.required else f"`{key.default}`" if key.default else ""
            choices = f" One of {', '.join(f'`{c}`' for c in key.choices)}." if key.choices else ""
            rows.append(f"| `{key.name}` | {default} | {key.text}{choices} |")
        parts.append(f"## {f'`[{title}]`' if title else 'Top level'}\n\n" + "\n".join(rows))
    return head + MARKER + "\n" + "\n\n".join(parts) + "\n"


def generated():
    schemas = {"event": TypeAdapter(EventJson).json_schema()}
    schemas |= {
        kind.__name__.lower(): msgspec.json.schema(kind) for kind in (wire.Commands, wire.Acks, wire.Status)
    }
    files = {
        f"schemas/{name}.json": json.dumps(DIALECT | schema, indent=2) + "\n"
        for name, schema in schemas.items()
    }
    return files | {"configuration.md": _configuration()}


if __name__ == "__main__":
    for name, text in generated().items():
        (DOCS / name).write_text(text)
