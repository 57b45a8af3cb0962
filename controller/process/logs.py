"""Structured logs: a fixed message, and its particulars as `extra` fields."""

import json
import logging
import sys
from datetime import UTC, datetime
from typing import Any

from controller.config.model import LogSection

# The attributes that every record has. Any other came from `extra`.
_STANDARD = {*vars(logging.makeLogRecord({})), "message", "asctime", "taskName"}


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        head = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        fields: dict[str, Any] = {key: value for key, value in vars(record).items() if key not in _STANDARD}
        trace = self.formatException(record.exc_info) if record.exc_info else None
        if self._as_json:
            tail = {"traceback": trace} if trace else {}
            return json.dumps(fields | head | tail, default=str)
        # Quoted, so that an object's name cannot forge a line.
        pairs = [f"{key}={json.dumps(value, default=str)}" for key, value in fields.items()]
        line = " ".join([head["time"], head["level"], head["message"], *pairs])
        return f"{line}\n{trace}" if trace else line


def start_logging(log: LogSection) -> None:
    """Send the log to standard error, in the configured format."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(log.format == "json"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("controller").setLevel(log.level.upper())
    # These repeat each failed attempt, which we report once; their debug records can hold credentials.
    for library in ("aiokafka", "mqtt"):
        logging.getLogger(library).setLevel(logging.WARNING if log.level == "debug" else logging.CRITICAL)
