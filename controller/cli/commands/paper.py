"""`dynrep paper`"""

import json
from collections import Counter
from dataclasses import asdict
from importlib.util import find_spec
from math import inf
from pathlib import Path
from typing import Annotated

import typer

from controller.cli import trace_options as options
from controller.cli.options import JsonOption
from controller.errors import DynrepError, UsageError
from policies.registry import policy_class
from policies.terms import DAY_SECONDS


def command(
    trace: Annotated[
        str | None,
        typer.Argument(metavar="[TRACE]", help="An IBM-format trace. By default, a generated stand-in."),
    ] = None,
    object_id: Annotated[
        str | None, typer.Option("--object", metavar="ID", help="The trace's object whose reads are used.")
    ] = None,
    policy: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Play this too, beside zuo, wang and simple.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where the plots go.")] = Path("dynrep-paper"),
    seed: Annotated[int, typer.Option(metavar="N", help="For the reads' sites, and the stand-in.")] = 0,
    json_output: JsonOption = False,
    skip_bad_rows: options.SkipOption = False,
) -> None:
    """Reproduce the examples and the experiment of the paper behind the default policy."""
    from rich.console import Console
    from rich.progress import Progress

    from controller.replay.output import open_output, refuse_overlap
    from offline_audit.paper import RATE_SETS, experiment
    from offline_audit.paper.results import as_text, reproduce

    if trace is None and object_id is not None:
        raise UsageError("--object needs a trace")
    policies = list(dict.fromkeys([*experiment.PAPER_POLICIES, *(policy or [])]))
    for name in policies:
        try:
            policy_class(name)
        except LookupError as error:
            raise UsageError(f"--policy: {error}") from None
    if find_spec("matplotlib") is None:
        raise UsageError("the plots need Matplotlib: pip install 'dynrep[paper]'")
    from offline_audit.paper.plots import draw

    paths = [out / f"set-{number}.png" for number in range(1, len(RATE_SETS) + 1)]
    if trace is None:
        times = experiment.stand_in_times(seed)
        source = f"Generated stand-in, not the paper's trace: {len(times):,} reads in 7 days"
    else:
        refuse_overlap(paths, [Path(trace)])
        times = _read_times(trace, object_id, skip_bad_rows)
        source = f"Object {object_id!r} of {Path(trace).name!r}: {len(times):,} reads"
        source += f" in {max(times) / DAY_SECONDS:.3g} days"
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UsageError(f"--out: cannot make the folder {out}: {error.strerror}") from None

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task("Section 6", total=len(RATE_SETS) * len(experiment.TRANSFERS))
        reads = experiment.spread_over_sites(times, seed)
        results = reproduce(source, reads, policies, lambda: progress.advance(task))
    for number, (path, curves) in enumerate(zip(paths, results.sets, strict=True), 1):
        with open_output(path) as file:
            draw(number, curves, source, file)
    if json_output:
        print(json.dumps(asdict(results) | {"plots": list(map(str, paths))}))
    else:
        print(f"{as_text(results)}\n\nPlots: {paths[0]} to {paths[-1].name}")
    if not results.allocation.adds_up:
        raise DynrepError("the costs by type do not add up to the ledger's total")


def _read_times(trace: str, object_id: str | None, skip_bad_rows: bool) -> list[float]:
    """The object's reads, in seconds from the trace's start."""
    from controller.config.source import SourceSection
    from controller.sources.files.progress import Progress
    from controller.sources.files.reader import FileReader
    from controller.sources.files.tally import Tally

    tally = Tally(skip_bad_rows)
    start = inf
    times: list[float] = []
    reads: Counter[str] = Counter()
    reader = FileReader(SourceSection(default_site="s1"), ["s1"], tally, file_format="ibm")
    with Progress("events read") as progress:
        for batch in reader.read(trace, progress):
            start = min([start, *(event.time for event in batch)])
            times += [event.time for event in batch if event.object == object_id and event.op == "read"]
            if not times:  # only to suggest another object
                reads.update(event.object for event in batch if event.op == "read")
    tally.summarize()
    if not times:
        if not reads:
            raise UsageError(f"{trace} has no read")
        busiest = ", ".join(f"{name!r} ({count:,})" for name, count in reads.most_common(3))
        problem = "name one with --object" if object_id is None else f"{object_id!r} is never read"
        raise UsageError(f"{trace}: {problem}; the most read objects are {busiest}")
    if max(times) == start:
        raise UsageError(f"{trace}: every read of {object_id!r} is at the first instant, so no time passes")
    return [time - start for time in times]
