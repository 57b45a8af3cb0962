"""What the stores share about bytes that are set aside."""

import logging

log = logging.getLogger(__name__)


def log_set_aside(name: str, key: str, place: str) -> None:
    """The trash is routine. Any other bytes wait for a person."""
    level = logging.DEBUG if key.startswith("trash-") else logging.WARNING
    log.log(level, "set bytes aside", extra={"object": name, "place": place})
