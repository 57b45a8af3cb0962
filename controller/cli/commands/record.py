"""`dynrep record`"""

from pathlib import Path
from typing import Annotated

import typer

from controller.cli import trace_options as options
from controller.cli.options import ConfigOption
from controller.errors import DynrepError, UsageError
from controller.replay.output import open_output, refuse_overlap
from controller.replay.period import Period
from controller.sources.event_json import RejectedError
from controller.sources.files.progress import Progress
from controller.sources.files.recording import recorded_line
from controller.sources.files.tally import Tally, warn


def command(
    out: Annotated[
        Path, typer.Argument(metavar="OUT.jsonl", help="Add .gz or .zst to compress; - is standard output.")
    ],
    config_path: ConfigOption,
    since: options.SinceOption = None,
    until: options.UntilOption = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    topic: options.TopicOption = None,
    from_offset: options.FromOffsetOption = None,
    to_offset: options.ToOffsetOption = None,
) -> None:
    """Save a Kafka topic to a file that `replay` and `publish` read."""
    from controller.process.lifetime import run_until_signal
    from controller.replay.topic import read_topic

    config = options.load_with_flags(config_path, topic)
    period = Period.parse(since, until)
    tally = Tally()
    refuse_overlap([out], [config_path])
    if out.is_file() and str(out) != "/dev/stdout" and not force:
        raise UsageError(f"{out} exists; choose another name, or replace it with --force")

    async def record() -> int:
        saved = 0
        with open_output(out) as file, Progress("messages read") as progress:
            async for outcomes in read_topic(config, from_offset or [], to_offset or [], tally, progress):
                lines = [
                    recorded_line(record, held, tally.served_remotely)
                    for record, held in outcomes
                    if isinstance(held, RejectedError) or period.holds(held)
                ]
                file.write(b"".join(lines))
                saved += len(lines)
        return saved

    saved = run_until_signal(record())
    if saved is None:
        raise DynrepError(f"stopped before the end of the topic; {out} was not written")
    warn(f"saved {saved - tally.rejected:,} events and {tally.rejected:,} rejected messages to {out}")
