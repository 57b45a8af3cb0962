"""Fills a sorter with the events of files or of a topic."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from controller.config import Config
from controller.errors import DynrepError
from controller.replay.period import Period
from controller.replay.sorting import Sorter
from controller.sources.event_json import TraceEvent
from controller.sources.files.listing import find_files
from controller.sources.files.progress import Progress
from controller.sources.files.reader import FileFlags, FileReader
from controller.sources.files.tally import Tally
from controller.sources.sizes import with_sizes
from policies.events import Event


@contextmanager
def load_files(
    config: Config, names: Sequence[str], flags: FileFlags, period: Period, tally: Tally, memory_bytes: int
) -> Iterator[Sorter[Event]]:
    """A trace's events, in order of time. `tally` learns what was left out or guessed."""
    sites = list(config.sites)
    reader = FileReader(config.source, sites, tally, flags.columns, flags.file_format, flags.encoding)
    files = find_files(names, tally)
    with ExitStack() as stack:
        events = stack.enter_context(Sorter[Event](TraceEvent, memory_bytes))
        with Progress("events read") as progress:
            for batch in reader.read_files(files, progress):
                events.extend(period.select(batch))
        if tally.lacks_sizes:
            events.make_room()
            sized = stack.enter_context(Sorter[Event](TraceEvent, memory_bytes))
            for event in with_sizes(events, tally):
                sized.add(event)
            events.close()
            events = sized
        yield events


def gather_topic(
    events: Sorter[Event],
    config: Config,
    from_offsets: Sequence[str],
    to_offsets: Sequence[str],
    period: Period,
    tally: Tally,
) -> None:
    """Adds the events of the config's topic to `events`."""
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
