"""One whole replay: gathers the events, prices them, writes the files and returns what to print."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from math import inf
from pathlib import Path

from controller.config import Config
from controller.config.source import GUESSED_SITE_PREFIX
from controller.errors import UsageError
from controller.replay.gathering import gather_topic
from controller.replay.output import open_output
from controller.replay.period import Period
from controller.replay.replaying import replay, write_decisions
from controller.replay.sorting import Sorter
from controller.replay.summary import Replayed, as_json, as_text
from controller.sources.files.tally import Tally, warn
from offline_audit.report.doubts import MIN_DOUBTFUL_SHARE
from offline_audit.report.notes import notes_on_events
from policies.events import Decision, Event

REPORT_POINTS = 48  # on each line of the report's charts
MOSTLY_GUESSED = 0.9  # of the events


@dataclass(frozen=True)
class Trace:
    """Where a replay's events come from."""

    load: Callable[[Period, Tally, int], AbstractContextManager[Sorter[Event]]]  # takes the fields below
    period: Period
    tally: Tally  # learns what was left out or guessed
    memory_bytes: int  # for sorting


@dataclass(frozen=True)
class Outputs:
    """What a replay is asked to print and to write."""

    json: bool = False
    each_baseline: bool = False  # the text shows the saving against every baseline
    commands: Path | None = None
    report: Path | None = None
    report_object: str | None = None

    @property
    def need_decisions(self) -> bool:
        return self.commands is not None or self.report is not None


@contextmanager
def load_topic(
    config: Config,
    from_offsets: Sequence[str],
    to_offsets: Sequence[str],
    period: Period,
    tally: Tally,
    memory_bytes: int,
) -> Iterator[Sorter[Event]]:
    """The events of the config's topic, as `load_files` gives those of files."""
    with Sorter(Event, memory_bytes) as events:
        gather_topic(events, config, from_offsets, to_offsets, period, tally)
        yield events


def run_replay(config: Config, policies: Sequence[str], trace: Trace | None, outputs: Outputs) -> str:
    """Replays `trace` or, if there is none, the config's topic as the controller ran it."""
    replayed = (
        _replay_as_run(config, policies) if trace is None else _replay(config, policies, trace, outputs)
    )
    # These are among the notes too, but nobody may read those in JSON, a pipe or a file.
    if outputs.json or not sys.stdout.isatty():
        replayed.tally.summarize()
        for note in notes_on_events(replayed.result):
            warn(note[0].lower() + note[1:])
    return as_json(replayed) if outputs.json else as_text(replayed, outputs.each_baseline)


def _replay(config: Config, policies: Sequence[str], trace: Trace, outputs: Outputs) -> Replayed:
    with ExitStack() as stack:
        # Opened first, so that a wrong path does not show only after a long replay.
        commands_file = stack.enter_context(open_output(outputs.commands)) if outputs.commands else None
        report_file = stack.enter_context(open_output(outputs.report)) if outputs.report else None
        memory_bytes = trace.memory_bytes // 2 if outputs.need_decisions else trace.memory_bytes
        events = stack.enter_context(trace.load(trace.period, trace.tally, memory_bytes))
        decisions = stack.enter_context(Sorter(Decision, memory_bytes))
        _check_events(events, outputs.report_object)
        _doubt_guessed_sites(config, trace.tally, events.count)

        terms = config.terms()
        if trace.tally.served_remotely:
            terms = replace(terms, served_remotely=True)
        start, horizon = _span(events, trace.period)
        horizons = _even_steps(start, horizon, REPORT_POINTS if outputs.report else 1)
        kept_decisions = decisions if outputs.need_decisions else None
        results = replay(terms, policies, events, horizons, kept_decisions, config.trash_seconds)
        replayed = Replayed(results[-1], terms, start, trace.tally)

        if commands_file is not None:
            write_decisions(decisions, commands_file)
        if report_file is not None:
            from offline_audit.report.page import render_page  # here, as most replays draw no page

            notes = trace.tally.notes()
            page = render_page(
                terms, start, results, events, decisions, outputs.report_object, notes, replayed.doubts()
            )
            report_file.write(page.encode())
    return replayed


def _replay_as_run(config: Config, policies: Sequence[str]) -> Replayed:
    # Here, so that a replay of files does not wait for asyncio and aiokafka to load.
    import asyncio

    from controller.replay.as_run import replay_as_run

    return asyncio.run(replay_as_run(config, policies))


def _check_events(events: Sorter[Event], report_object: str | None) -> None:
    if not events.count:
        warn("there is no event to replay")
    if report_object is not None and all(event.object != report_object for event in events):
        raise UsageError(f"--report-object: no event is about {report_object!r}")


def _doubt_guessed_sites(config: Config, tally: Tally, events: int) -> None:
    # To put unknown clients at the origin can only hide a saving. That matters if hardly any is known.
    is_cautious = config.source.random_seed is None and config.source.default_site == config.origin
    if tally.guessed_sites > (MOSTLY_GUESSED if is_cautious else MIN_DOUBTFUL_SHARE) * events:
        tally.doubt("guessed sites")
    if guessed := [site for site in config.sites if site.startswith(GUESSED_SITE_PREFIX)]:
        tally.assume(
            f"`dynrep init` made up these sites for clients that it could not place: {', '.join(guessed)}."
            " A saving there is real only if those clients are far from the buckets, and if you can keep"
            " copies beside them at the config's prices.",
            doubt="guessed sites",
        )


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
