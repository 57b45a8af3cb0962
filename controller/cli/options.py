"""Options and output that several subcommands share."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

ConfigOption = Annotated[Path, typer.Option("--config", "-c", metavar="FILE", help="The TOML config.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def show(report: dict[str, Any], as_json: bool, as_text: Callable[[dict[str, Any]], str]) -> None:
    print(json.dumps(report, allow_nan=False) if as_json else as_text(report))
