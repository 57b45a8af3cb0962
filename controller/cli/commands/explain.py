"""`dynrep explain`."""

from typing import Annotated

import typer

from controller.admin.explain import explain, explain_text
from controller.cli.options import ConfigOption, JsonOption, show
from controller.config import load_config


def command(
    name: Annotated[str, typer.Argument(metavar="OBJECT")], config: ConfigOption, as_json: JsonOption = False
) -> None:
    """Show where an object's copies are, why, until when, and what it has cost."""
    show(explain(load_config(config), name), as_json, explain_text)
