"""The logs that dynrep reads, from files and topics alike.

A format is a module in this folder that defines `FORMAT`, and its name in `LogName`, the registry in
controller/config/source.py. Files are tried against the formats in the registry's order.
"""

from importlib import import_module
from typing import get_args

from controller.config.source import LogName
from controller.sources.requests import LogFormat

FORMATS: dict[str, LogFormat] = {
    name: import_module(f"{__name__}.{name}").FORMAT for name in get_args(LogName)
}
