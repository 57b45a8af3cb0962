"""`dynrep publish`"""

from math import inf
from typing import Annotated

import typer

from controller.cli import trace_options as options
from controller.cli.options import ConfigOption
from controller.errors import DynrepError, UsageError
from controller.replay.gathering import load_files
from controller.replay.period import Period
from controller.sources.files.progress import Progress
from controller.sources.files.tally import Tally


def command(
    traces: Annotated[
        list[str],
        typer.Argument(metavar="TRACE", help="Files, folders, bucket URLs, or - for standard input."),
    ],
    config_path: ConfigOption,
    speed: Annotated[
        float | None,
        typer.Option(metavar="FACTOR", help="1 is the trace's own pace. By default, as fast as it can."),
    ] = None,
    now: Annotated[
        bool,
        typer.Option("--now", help="Shift times so that the trace starts now, or without --speed ends now."),
    ] = False,
    since: options.SinceOption = None,
    until: options.UntilOption = None,
    memory_mib: options.MemoryOption = options.MEMORY_MIB,
    topic: options.TopicOption = None,
    partitions: Annotated[
        int,
        typer.Option(min=1, max=10_000, help="For a topic that does not exist yet.", rich_help_panel="Kafka"),
    ] = 4,
    file_format: options.FormatOption = None,
    column: options.ColumnOption = None,
    encoding: options.EncodingOption = None,
    skip_bad_rows: options.SkipOption = False,
    random_sites: options.SeedOption = None,
) -> None:
    """Send a trace to a Kafka topic, in order of time and keyed by object."""
    from controller.process.lifetime import run_until_signal
    from controller.replay.sending import send_trace

    if speed is not None and not 0 < speed < inf:
        raise UsageError("--speed must be above 0")
    config = options.load_with_flags(config_path, topic, random_sites)
    tally = Tally(skip_bad_rows)
    flags = options.file_flags(file_format, column, encoding)
    # All of it is read first, so that a bad row stops the command before anything is sent.
    with load_files(config, traces, flags, Period.parse(since, until), tally, memory_mib << 20) as events:
        tally.summarize()
        with Progress("events sent", events.count) as progress:
            sending = send_trace(
                config.kafka, events, partitions, speed, now, tally.served_remotely, progress
            )
            count = run_until_signal(sending)
            if count is None:
                raise DynrepError(f"stopped after about {progress.count:,} of {events.count:,} events")
    print(f"published {events.count:,} events to {config.kafka.topic} (partitions: {count})")
