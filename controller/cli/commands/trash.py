"""`dynrep trash`."""

import asyncio
import sys
from typing import Annotated

import typer

from controller.cli.options import ConfigOption, JsonOption, YesOption, confirm, show


def command(
    config: ConfigOption,
    prefix: Annotated[str, typer.Option(metavar="TEXT", help="Only names that start with this.")] = "",
    empty: Annotated[bool, typer.Option("--empty", help="Delete them for good, now.")] = False,
    yes: YesOption = False,
    as_json: JsonOption = False,
) -> None:
    """Show the deleted objects that the sites keep aside, and what they cost."""
    from controller.admin.trash import empty_trash, read_trash, trash_text
    from controller.config import load_config

    loaded = load_config(config)
    report = asyncio.run(read_trash(loaded, prefix))
    if empty and not yes:
        print(trash_text(report), file=sys.stderr)
        confirm("Delete these for good?")
    if empty:
        report = asyncio.run(empty_trash(loaded, report))
    show(report, as_json, trash_text)
    raise typer.Exit(0 if report["ok"] else 1)
