"""Fills a sorter with the events of files or of a topic."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from controller.config import Config
from controller.errors import DynrepError, UsageError
from controller.replay.period import Period
from controller.replay.sorting import Sorter
from controller.sources.event_json import TraceEvent
from controller.sources.files.opening import STDIN
from controller.sources.files.progress import Progress
from controller.sources.files.reader import FileReader
from controller.sources.files.tally import Tally
from policies.events import Event


@dataclass(frozen=True)
class FileFlags:
    """What the user said about the files. Whatever is None is found from each file's content."""

    file_format: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    encoding: str | None = None


@contextmanager
def load_files(
    config: Config, names: Sequence[str], flags: FileFlags, period: Period, tally: Tally, memory_bytes: int
) -> Iterator[Sorter[Event]]:
    """The events of files, in order of time. `tally` learns what was left out or guessed."""
    reader = FileReader(
        config.source, list(config.sites), tally, flags.columns, flags.file_format, flags.encoding
    )
    with Sorter[Event](TraceEvent, memory_bytes) as events:
        gather_files(events, reader, names, period)
        yield events


def gather_files(events: Sorter[Event], reader: FileReader, names: Sequence[str], period: Period) -> None:
    if names.count(STDIN) > 1:
        raise UsageError("standard input can be read only once")
    with Progress("events read") as progress:
        for name in names:
            for batch in reader.read(name, progress):
                events.extend(period.select(batch))


def gather_topic(
    events: Sorter[Event],
    config: Config,
    from_offsets: Sequence[str],
    to_offsets: Sequence[str],
    period: Period,
    tally: Tally,
) -> None:
    # Here, so that a replay of files does not wait for asyncio and aiokafka to load.
    from controller.process.lifetime import run_until_signal
    from controller.replay.topic import read_topic

    async def gather() -> bool:
        with Progress("messages read") as progress:
            async for outcomes in read_topic(config, from_offsets, to_offsets, tally, progress):
                events.extend(period.select(held for _, held in outcomes if isinstance(held, Event)))
        return True

    if not run_until_signal(gather()):
        raise DynrepError("stopped before the end of the topic")
