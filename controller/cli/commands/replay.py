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
from controller.replay.choosing import choose_policies
from controller.replay.gathering import gather_files, gather_topic
from controller.replay.output import refuse_overlap
from controller.replay.period import Period
from controller.sources.files.reader import FileReader
from controller.sources.files.rows import parse_columns
from controller.sources.files.tally import Tally


def command(
    config_path: ConfigOption,
    traces: Annotated[
        list[str] | None,
        typer.Argument(metavar="TRACE", help="Files, or - for standard input; or use --topic."),
    ] = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="Repeat to compare. By default the config's, zuo, wang and simple."
        ),
    ] = None,
    baselines: Annotated[
        bool, typer.Option("--baselines", help="Also show the saving against doing without dynrep.")
    ] = False,
    json_output: JsonOption = False,
    commands: Annotated[
        Path | None, typer.Option(metavar="OUT.jsonl", help="Write one policy's decisions in order of time.")
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="OUT.html", help="Write a page about the first policy.")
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
    """Price a trace under each policy, beside the optimum. Touches no site, catalog or consumer group."""
    _tune_process()
    from controller.replay.job import Outputs, Trace, run_replay  # loads numpy, so after the tuning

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
    if "-" in (str(commands), str(report)):
        raise UsageError("standard output carries the result; name a file for --commands and --report")
    refuse_overlap([commands, report], [config_path, *map(Path, traces or [])])

    config = options.load_with_flags(config_path, topic, random_sites)
    period = Period.parse(since, until)
    policies = choose_policies(
        policy or [], config.policy, only_one=commands is not None, baselines=baselines or report is not None
    )
    tally = Tally(skip_bad_rows)
    if traces:
        columns = parse_columns(column or [])
        encoding = options.check_encoding(encoding)
        reader = FileReader(config.source, list(config.sites), tally, columns, file_format, encoding)
        gather = partial(gather_files, reader=reader, names=traces, period=period)
    else:
        gather = partial(
            gather_topic,
            config=config,
            from_offsets=from_offset or [],
            to_offsets=to_offset or [],
            period=period,
            tally=tally,
        )
    trace = None if as_run else Trace(gather, period, tally, memory_mib << 20)
    print(run_replay(config, policies, trace, Outputs(json_output, commands, report, report_object)))


def _tune_process() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # numpy would start a thread per core, for nothing
    gc.set_threshold(100_000)  # a replay makes millions of objects and no cycles
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that half-written outputs are removed
