"""Options and output that several subcommands share."""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from controller.errors import DynrepError

ConfigOption = Annotated[Path, typer.Option("--config", "-c", metavar="FILE", help="The TOML config.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
YesOption = Annotated[bool, typer.Option("--yes", help="Do not ask first.")]


def show(report: dict[str, Any], as_json: bool, as_text: Callable[[dict[str, Any]], str]) -> None:
    print(json.dumps(report, allow_nan=False) if as_json else as_text(report))


def confirm(question: str) -> None:
    """Ask on standard error, so that standard output holds only the result. Anything but a yes stops."""
    print(f"{question} [y/N] ", end="", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise DynrepError("nothing was changed; answer yes, or give --yes")
