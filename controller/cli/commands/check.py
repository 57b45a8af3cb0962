"""`dynrep check`."""

import asyncio
import logging
from typing import Annotated

import typer

from controller.cli.options import ConfigOption, JsonOption, show


def command(
    config: ConfigOption,
    offline: Annotated[bool, typer.Option("--offline", help="Try no connection.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Validate a config, show its break-even times and bound, try every connection, and look for hazards."""
    from controller.admin.check import check, check_text
    from controller.config import load_config

    loaded = load_config(config)
    logging.disable()  # the table gives each cause once
    report = asyncio.run(check(loaded, offline))
    show(report, as_json, check_text)
    raise typer.Exit(0 if report["ok"] else 1)
