"""`dynrep replay`"""

import gc
import os
import signal
from contextlib import ExitStack
from dataclasses import replace
from math import inf
from pathlib import Path
from typing import Annotated

import typer

from controller.cli import trace_options as options
from controller.cli.options import ConfigOption, JsonOption
from controller.errors import UsageError
from controller.replay.gathering import gather_files, gather_topic
from controller.replay.output import open_output, refuse_overlap
from controller.replay.period import Period
from controller.replay.sorting import Sorter
from controller.sources.files.reader import FileReader
from controller.sources.files.rows import parse_columns
from controller.sources.files.tally import Tally, warn
from policies.events import Decision, Event
from policies.registry import BASELINES, policy_class

COMPARED = ("zuo", "wang", "simple")
REPORT_POINTS = 48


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
    from controller.replay.replaying import replay, write_decisions
    from controller.replay.summary import as_json, as_text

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
    config, tally = options.load_with_flags(config_path, topic, random_sites), Tally(skip_bad_rows)
    period = Period.parse(since, until)
    policies = _choose_policies(policy or [], config.policy, commands is not None, baselines or bool(report))
    if as_run:
        import asyncio

        from controller.replay.as_run import replay_as_run

        (result, start), terms = asyncio.run(replay_as_run(config, policies)), config.terms()
        print(as_json(result, terms, tally) if json_output else as_text(result, terms, start, policies[0]))
        return
    refuse_overlap([commands, report], [config_path, *map(Path, traces or [])])
    if "-" in (str(commands), str(report)):
        raise UsageError("standard output carries the result; name a file for --commands and --report")

    with ExitStack() as stack:
        # Opened first, so that a wrong path does not show only after a long replay.
        commands_file = stack.enter_context(open_output(commands)) if commands else None
        report_file = stack.enter_context(open_output(report)) if report else None
        memory_bytes = (memory_mib << 20) // (2 if commands or report else 1)
        events = stack.enter_context(Sorter(Event, memory_bytes))
        decisions = stack.enter_context(Sorter(Decision, memory_bytes))
        if traces:
            columns, encoding = parse_columns(column or []), options.check_encoding(encoding)
            reader = FileReader(config.source, list(config.sites), tally, columns, file_format, encoding)
            gather_files(events, reader, traces, period)
        else:
            gather_topic(events, config, from_offset or [], to_offset or [], period, tally)
        tally.summarize()
        if not events.count:
            warn("there is no event to replay")
        if report_object is not None and all(event.object != report_object for event in events):
            raise UsageError(f"--report-object: no event is about {report_object!r}")

        terms = config.terms()
        terms = replace(terms, served_remotely=terms.served_remotely or tally.served_remotely)
        start, last = events.span() if events.count else (period.until if period.until < inf else 0.0,) * 2
        horizon = period.until if period.until < inf else last
        points = REPORT_POINTS if report else 1
        horizons = [*(start + (horizon - start) * point / points for point in range(1, points)), horizon]
        results = replay(terms, policies, events, horizons, decisions if commands or report else None)
        if commands_file is not None:
            write_decisions(decisions, commands_file)
        if report_file is not None:
            from offline_audit.report.page import render_page

            report_file.write(render_page(terms, start, results, events, decisions, report_object).encode())
    print(
        as_json(results[-1], terms, tally) if json_output else as_text(results[-1], terms, start, policies[0])
    )


def _tune_process() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # numpy would start a thread per core, for nothing
    gc.set_threshold(100_000)  # a replay makes millions of objects and no cycles
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that half-written outputs are removed


def _choose_policies(named: list[str], configured: str, only_one: bool, baselines: bool) -> list[str]:
    if only_one and len(set(named)) > 1:
        raise UsageError("--commands writes the decisions of one policy; give --policy once")
    for name in named:
        try:
            policy_class(name)
        except LookupError as error:
            raise UsageError(f"--policy: {error.args[0]}") from None
    chosen = named or ([configured] if only_one else [configured, *COMPARED])
    return list(dict.fromkeys([*chosen, *(BASELINES if baselines else ())]))
