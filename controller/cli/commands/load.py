"""`dynrep load`."""

from typing import Annotated

import typer

from controller.cli.options import ConfigOption
from controller.errors import UsageError


def command(
    config: ConfigOption,
    duration: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Stop after this long, not only on a signal.")
    ] = None,
) -> None:
    """Send the demo's workload to the agents, under dynrep-load/, and check what they serve."""
    from controller.config import load_config
    from controller.demo.load import run_load
    from controller.process.lifetime import run_until_signal
    from controller.process.logs import start_logging

    if duration is not None and not 0 < duration < float("inf"):
        raise UsageError("--duration: must be a number of seconds above 0")
    loaded = load_config(config)
    start_logging(loaded.log)
    run_until_signal(run_load(loaded, duration))
