"""`dynrep bind`."""

import asyncio
from typing import Annotated

import typer

from controller.cli.options import ConfigOption, JsonOption, show


def command(
    site: Annotated[str, typer.Argument(metavar="SITE")], config: ConfigOption, as_json: JsonOption = False
) -> None:
    """Accept the store that a site's agent now runs on, in place of the one that the catalog knows."""
    from controller.admin.bind import bind, bind_text
    from controller.config import load_config

    show(asyncio.run(bind(load_config(config), site)), as_json, bind_text)
