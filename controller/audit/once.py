"""One audit, for cron and for a run that ends."""

from typing import Any

from controller.audit.report import read_report
from controller.audit.rounds import catch_up, new_worker
from controller.audit.topic import open_topic
from controller.config.model import Config
from controller.errors import DynrepError
from controller.kafka.reading import reaching


async def audit_once(config: Config) -> dict[str, Any]:
    """Catch up with the journal, and return the report. Holds the event loop for seconds at a time."""
    with reaching(config.kafka):
        async with open_topic(config.kafka) as read:
            await catch_up(new_worker(config, read))
    if (report := read_report(config)) is None:
        raise DynrepError("the audit's state was removed while it ran")
    return report
