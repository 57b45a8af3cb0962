"""One whole replay: gathers the events, prices them, writes the files and returns what to print."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from math import inf
from pathlib import Path

from controller.config import Config
from controller.errors import UsageError
from controller.replay.output import open_output
from controller.replay.period import Period
from controller.replay.replaying import replay, write_decisions
from controller.replay.sorting import Sorter
from controller.replay.summary import as_json, as_text
from controller.sources.files.tally import Tally, warn
from policies.events import Decision, Event

REPORT_POINTS = 48  # on each line of the report's charts


@dataclass(frozen=True)
class Trace:
    """Where a replay's events come from."""

    gather: Callable[[Sorter[Event]], None]  # fills the sorter with the events of `period`
    period: Period
    tally: Tally  # `gather` counts here what does not become an event
    memory_bytes: int  # for sorting


@dataclass(frozen=True)
class Outputs:
    """What a replay is asked to print and to write."""

    json: bool = False
    commands: Path | None = None
    report: Path | None = None
    report_object: str | None = None

    @property
    def need_decisions(self) -> bool:
        return self.commands is not None or self.report is not None


def run_replay(config: Config, policies: Sequence[str], trace: Trace | None, outputs: Outputs) -> str:
    """Replays `trace` or, if there is none, the config's topic as the controller ran it."""
    if trace is None:
        return _replay_as_run(config, policies, outputs)
    with ExitStack() as stack:
        # Opened first, so that a wrong path does not show only after a long replay.
        commands_file = stack.enter_context(open_output(outputs.commands)) if outputs.commands else None
        report_file = stack.enter_context(open_output(outputs.report)) if outputs.report else None
        memory_bytes = trace.memory_bytes // 2 if outputs.need_decisions else trace.memory_bytes
        events = stack.enter_context(Sorter(Event, memory_bytes))
        decisions = stack.enter_context(Sorter(Decision, memory_bytes))
        _gather(events, trace, outputs.report_object)

        terms = config.terms()
        if trace.tally.served_remotely:
            terms = replace(terms, served_remotely=True)
        start, horizon = _span(events, trace.period)
        horizons = _even_steps(start, horizon, REPORT_POINTS if outputs.report else 1)
        results = replay(terms, policies, events, horizons, decisions if outputs.need_decisions else None)

        if commands_file is not None:
            write_decisions(decisions, commands_file)
        if report_file is not None:
            from offline_audit.report.page import render_page  # here, as most replays draw no page

            page = render_page(terms, start, results, events, decisions, outputs.report_object)
            report_file.write(page.encode())
    if outputs.json:
        return as_json(results[-1], terms, trace.tally)
    return as_text(results[-1], terms, start, policies[0])


def _replay_as_run(config: Config, policies: Sequence[str], outputs: Outputs) -> str:
    # Here, so that a replay of files does not wait for asyncio and aiokafka to load.
    import asyncio

    from controller.replay.as_run import replay_as_run

    result, start = asyncio.run(replay_as_run(config, policies))
    if outputs.json:
        return as_json(result, config.terms(), Tally())
    return as_text(result, config.terms(), start, policies[0])


def _gather(events: Sorter[Event], trace: Trace, report_object: str | None) -> None:
    trace.gather(events)
    trace.tally.summarize()
    if not events.count:
        warn("there is no event to replay")
    if report_object is not None and all(event.object != report_object for event in events):
        raise UsageError(f"--report-object: no event is about {report_object!r}")


def _span(events: Sorter[Event], period: Period) -> tuple[float, float]:
    """The time of the first event, and the horizon: `--until`, or else the time of the last event."""
    if not events.count:
        horizon = period.until if period.until < inf else 0.0
        return horizon, horizon
    first, last = events.span()
    return first, period.until if period.until < inf else last


def _even_steps(start: float, end: float, count: int) -> list[float]:
    """`count` times after `start`, of which the last is exactly `end`."""
    return [*(start + (end - start) * step / count for step in range(1, count)), end]
