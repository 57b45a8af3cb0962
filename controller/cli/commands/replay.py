"""`dynrep replay`"""

import gc
import os
import signal
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from controller.cli import trace_options as options
from controller.cli.options import ConfigOption, JsonOption
from controller.errors import UsageError
from controller.replay.gathering import load_files
from controller.replay.output import refuse_overlap
from controller.replay.period import Period
from controller.sources.files.tally import Tally


def command(
    config_path: ConfigOption,
    traces: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="TRACE", help="Files, folders, bucket URLs, or - for standard input; or use --topic."
        ),
    ] = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Repeat to compare. By default the config's, zuo, wang and simple,"
            " and with the baselines frugal.",
        ),
    ] = None,
    baselines: Annotated[
        bool | None,
        typer.Option(
            "--baselines/--no-baselines",
            help="Show the saving against each way to do without dynrep, or price none of them."
            " By default the table uses the cheapest, and --json none.",
            show_default=False,
        ),
    ] = None,
    json_output: JsonOption = False,
    commands: Annotated[
        Path | None, typer.Option(metavar="OUT.jsonl", help="Write one policy's decisions in order of time.")
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="OUT.html", help="Write a page with charts and details.")
    ] = None,
    report_object: Annotated[
        str | None, typer.Option(metavar="NAME", help="The object of the page's timeline.")
    ] = None,
    since: options.SinceOption = None,
    until: Annotated[
        str | None, typer.Option(metavar="TIME", help="Count costs to this time, and leave out later events.")
    ] = None,
    memory_mib: options.MemoryOption = options.MEMORY_MIB,
    file_format: options.FormatOption = None,
    column: options.ColumnOption = None,
    encoding: options.EncodingOption = None,
    skip_bad_rows: options.SkipOption = False,
    random_sites: options.SeedOption = None,
    topic: options.TopicOption = None,
    from_offset: options.FromOffsetOption = None,
    to_offset: options.ToOffsetOption = None,
    as_run: Annotated[
        bool, typer.Option("--as-run", help="Read the topic as the controller did, by its catalog's journal.")
    ] = False,
) -> None:
    """Show what dynrep would have saved on a trace. Touches no site, catalog or consumer group."""
    _tune_process()
    # These load numpy, which must come after the tuning.
    from controller.replay.choosing import choose_policies
    from controller.replay.job import Outputs, Trace, load_topic, run_replay

    if as_run and any(
        [traces, commands, report, since, until, from_offset, to_offset, random_sites is not None]
    ):
        raise UsageError(
            "--as-run takes the whole topic, and goes only with --policy, --baselines and --json"
        )
    if not as_run and bool(traces) == (topic is not None):
        raise UsageError("name trace files or a --topic, one of the two")
    if traces and (from_offset or to_offset):
        raise UsageError("--from-offset and --to-offset need a --topic")
    if not traces and (column or encoding or file_format):
        raise UsageError("--column, --encoding and --format are for files; a topic's format is source.format")
    if report_object is not None and report is None:
        raise UsageError("--report-object needs --report")
    if baselines is False and report is not None:
        raise UsageError("--report compares with the baselines, so it does not go with --no-baselines")
    if "-" in (str(commands), str(report)):
        raise UsageError("standard output carries the result; name a file for --commands and --report")
    refuse_overlap([commands, report], [config_path, *map(Path, traces or [])])

    config = options.load_with_flags(config_path, topic, random_sites)
    period = Period.parse(since, until)
    outputs = Outputs(json_output, bool(baselines), commands, report, report_object)
    if baselines is None:
        baselines = report is not None or not json_output
    policies = choose_policies(
        policy or [], config.policy, only_one=commands is not None, baselines=baselines
    )
    if traces:
        load = partial(load_files, config, traces, options.file_flags(file_format, column, encoding))
    else:
        load = partial(load_topic, config, from_offset or [], to_offset or [])
    trace = None if as_run else Trace(load, period, Tally(skip_bad_rows), memory_mib << 20)
    print(run_replay(config, policies, trace, outputs))


def _tune_process() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # numpy would start a thread per core, for nothing
    gc.set_threshold(100_000)  # a replay makes millions of objects and no cycles
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that half-written outputs are removed
