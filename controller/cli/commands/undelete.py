"""`dynrep undelete`."""

import asyncio
from typing import Annotated

import typer

from controller.cli.options import ConfigOption, JsonOption, show
from controller.errors import UsageError


def command(
    config: ConfigOption,
    objects: Annotated[list[str] | None, typer.Argument(metavar="OBJECT")] = None,
    prefix: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Every deleted object whose name starts with this.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Bring deleted objects back from the trash. Exits 1 if one cannot be."""
    from controller.admin.trash import undelete, undelete_text
    from controller.config import load_config

    if not objects and prefix is None:
        raise UsageError("name an object, or give --prefix; `dynrep trash` lists them")
    report = asyncio.run(undelete(load_config(config), objects or [], prefix))
    show(report, as_json, undelete_text)
    raise typer.Exit(0 if report["ok"] else 1)
