"""Fills a sorter with the events of files or of a topic."""

from collections.abc import Sequence

from controller.config import Config
from controller.errors import DynrepError, UsageError
from controller.replay.period import Period
from controller.replay.sorting import Sorter
from controller.sources.files.opening import STDIN
from controller.sources.files.progress import Progress
from controller.sources.files.reader import FileReader
from controller.sources.files.tally import Tally
from policies.events import Event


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
