"""`dynrep init`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from controller.admin.starter import refuse_existing, starter_text, write_starter
from controller.admin.survey import survey_logs
from controller.cli import trace_options as options
from controller.cli.options import ConfigOption, JsonOption, show
from controller.errors import UsageError
from controller.sources.files.tally import Tally


def command(
    config: ConfigOption = Path("dynrep.toml"),
    logs: Annotated[
        list[str] | None,
        typer.Option("--from", metavar="LOGS", help="Take the sites from a log file, folder or bucket URL."),
    ] = None,
    # What a shell makes of `--from logs/*`.
    more_logs: Annotated[list[str] | None, typer.Argument(metavar="LOGS", hidden=True)] = None,
    as_json: JsonOption = False,
    file_format: options.FormatOption = None,
    column: options.ColumnOption = None,
    encoding: options.EncodingOption = None,
    skip_bad_rows: options.SkipOption = False,
) -> None:
    """Write a commented config. Never replaces a file."""
    config_flag = f"--config {shlex.quote(str(config))}"
    if not logs:
        if any([more_logs, file_format, column, encoding, skip_bad_rows]):
            raise UsageError("logs, --format, --column, --encoding and --skip-bad-rows need --from")
        write_starter(config, starter_text())
        advice = f"Wrote {config}. Put in your sites and prices, then run `dynrep check {config_flag}`."
        show({"config": str(config)}, as_json, lambda _: advice)
        return

    refuse_existing(config)  # now, and not after a long read
    logs = [*logs, *(more_logs or [])]
    tally = Tally(skip_bad_rows)
    proposal = survey_logs(logs, options.file_flags(file_format, column, encoding), tally)
    tally.summarize()
    write_starter(config, starter_text(proposal))

    arguments = [*logs, *(f"--column={flag}" for flag in column or [])]
    arguments += [f"--format={file_format}"] if file_format else []
    arguments += [f"--encoding={encoding}"] if encoding else []
    arguments += ["--skip-bad-rows"] if skip_bad_rows else []
    advice = (
        f"Wrote {config} with the sites {', '.join(proposal.sites)}.\n"
        "Its prices are examples, and the sites of its clients are guesses: correct both. Then run\n\n"
        f"    dynrep replay {shlex.join(arguments)} {config_flag} --report report.html"
    )
    show({"config": str(config), "sites": proposal.sites}, as_json, lambda _: advice)
