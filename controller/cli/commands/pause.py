"""`dynrep pause`."""

from typing import Annotated

import typer

from controller.admin.orders import orders_text, pause
from controller.cli.options import ConfigOption, JsonOption, show
from controller.config import load_config


def command(
    config: ConfigOption,
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Shown by `status` until the pause ends.")],
    drops: Annotated[bool, typer.Option("--drops", help="Hold back only drops.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Hold back commands until `resume`. Events are still read and priced."""
    show(pause(load_config(config), drops, reason), as_json, orders_text)
