"""`dynrep resume`."""

from typing import Annotated

import typer

from controller.admin.orders import orders_text, resume
from controller.cli.options import ConfigOption, JsonOption, show
from controller.config import load_config


def command(
    config: ConfigOption,
    drops: Annotated[bool, typer.Option("--drops", help="End only a pause of drops.")] = False,
    except_drops: Annotated[bool, typer.Option("--except-drops", help="Go on holding back drops.")] = False,
    as_json: JsonOption = False,
) -> None:
    """End a pause. Only the commands that are still needed are sent."""
    show(resume(load_config(config), drops, except_drops), as_json, orders_text)
