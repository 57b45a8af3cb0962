"""`dynrep audit`"""

import json
import sys
from typing import Annotated, Any

import typer

from controller.cli.options import ConfigOption, JsonOption
from controller.errors import DynrepError, UsageError

BOUND_EXCEEDED = 3
DEFAULT_WINDOWS = 24


def command(
    config: ConfigOption,
    count: Annotated[
        int | None,
        typer.Argument(
            metavar="[N]", min=1, help=f"With --history, how many windows; {DEFAULT_WINDOWS} by default."
        ),
    ] = None,
    once: Annotated[
        bool,
        typer.Option(
            "--once", help=f"Catch up, report and exit, with {BOUND_EXCEEDED} if the alarm is raised."
        ),
    ] = False,
    history: Annotated[bool, typer.Option("--history", help="Print the latest N windows and exit.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Set the controller's ledger against the offline optimum, periodically unless told otherwise."""
    from controller.audit.daemon import collect_garbage_rarely, run_audit
    from controller.audit.history import read_history
    from controller.audit.once import audit_once
    from controller.audit.table import breaches, history_text, report_text
    from controller.config.load import load_config
    from controller.process.lifetime import run_until_signal
    from controller.process.logs import start_logging

    if count is not None and not history:
        raise UsageError(f"{count}: a number of windows goes with --history")
    if as_json and not (once or history):
        raise UsageError("--json goes with --once or --history")
    loaded = load_config(config)
    start_logging(loaded.log)
    collect_garbage_rarely()
    if not (once or history):
        run_until_signal(run_audit(loaded, serve=True))
        return

    report: dict[str, Any] = {}
    texts = []
    if once:
        report = run_until_signal(audit_once(loaded)) or {}
        if not report:
            raise DynrepError("stopped before the audit had caught up; the next one goes on from here")
        texts.append(report_text(report))
    if history:
        report["history"] = read_history(loaded, count or DEFAULT_WINDOWS)
        texts.insert(0, history_text(report["history"]))
    print(json.dumps(report) if as_json else "\n\n".join(texts))
    if report.get("bound_exceeded"):
        print(f"dynrep: the bound is exceeded: {'; '.join(breaches(report))}", file=sys.stderr)
        raise typer.Exit(BOUND_EXCEEDED)
