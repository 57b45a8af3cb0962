"""`dynrep demo`."""

from typing import Annotated

import typer

from controller.demo.brokers import require_extra
from controller.errors import UsageError


def command(
    duration: Annotated[float, typer.Option(metavar="SECONDS", help="How long the workload runs.")] = 30,
    metrics_port: Annotated[
        int | None,
        typer.Option(
            metavar="PORT",
            min=0,
            max=65535,
            help="Where to serve /metrics on 127.0.0.1. By default 9464, or a free port if that is taken.",
        ),
    ] = None,
) -> None:
    """Watch a controller, its audit and four agents work on embedded brokers. Leaves nothing behind."""
    if not 0 < duration < float("inf"):
        raise UsageError("--duration: must be a number of seconds above 0")
    require_extra()
    from controller.demo.run import run_demo
    from controller.process.lifetime import run_until_signal

    run_until_signal(run_demo(duration, metrics_port))
