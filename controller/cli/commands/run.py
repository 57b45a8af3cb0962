"""`dynrep run`."""

import gc
from enum import StrEnum
from typing import Annotated

import typer

from controller.cli.options import ConfigOption, JsonOption, show
from controller.errors import UsageError


class ClockChoice(StrEnum):
    wall = "wall"
    event = "event"


def command(
    config: ConfigOption,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Decide and count, but send no command.")
    ] = False,
    clock: Annotated[
        ClockChoice,
        typer.Option(help="With `event`, time moves only with the events: for running an old topic."),
    ] = ClockChoice.wall,
    stop_at_end: Annotated[
        bool,
        typer.Option(
            "--stop-at-end",
            help="At the topic's end reach one horizon, let the sites finish, audit, and stop.",
        ),
    ] = False,
    promote: Annotated[
        bool, typer.Option("--promote", help="Go live with a dry run's catalog, and carry out its decisions.")
    ] = False,
    skip_lost_events: Annotated[
        bool, typer.Option("--skip-lost-events", help="Go on after Kafka has lost events that were not read.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Run the controller: read events, decide, and command the sites."""
    gc.set_threshold(100_000)  # the imports make many objects and no garbage
    from controller.admin.status import read_status, status_text
    from controller.config import load_config
    from controller.daemon.run import run_controller, settings_of
    from controller.process.lifetime import run_until_signal
    from controller.process.logs import start_logging

    if dry_run and promote:
        raise UsageError("--promote ends a dry run, so it cannot go with --dry-run")
    if as_json and not stop_at_end:
        raise UsageError('--json is for the summary of --stop-at-end; for JSON logs set log.format = "json"')
    loaded = load_config(config)
    start_logging(loaded.log)
    settings = settings_of(
        loaded, dry_run=dry_run, follow_wall_clock=clock is ClockChoice.wall, stop_at_end=stop_at_end
    )
    is_at_end = run_until_signal(run_controller(loaded, config, settings, promote, skip_lost_events))
    gc.freeze()  # or the exit would wait while the working set is searched and freed, object by object
    if is_at_end:
        if loaded.audit.enabled:
            from controller.audit.once import audit_once  # brings in NumPy, which a controller does not need

            run_until_signal(audit_once(loaded))
        show(read_status(loaded), as_json, status_text)
