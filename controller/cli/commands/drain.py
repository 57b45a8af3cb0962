"""`dynrep drain`."""

from typing import Annotated

import typer

from controller.admin.orders import drain, orders_text
from controller.cli.options import ConfigOption, JsonOption, show
from controller.config import load_config


def command(
    site: Annotated[str, typer.Argument(metavar="SITE")],
    config: ConfigOption,
    lost: Annotated[
        bool, typer.Option("--lost", help="The site is gone for good: write its copies off, only ones too.")
    ] = False,
    undo: Annotated[bool, typer.Option("--undo", help="Use the site again.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Move a site's last copies away, drop the rest, and place no more there."""
    show(drain(load_config(config), site, lost, undo), as_json, orders_text)
