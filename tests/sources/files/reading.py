"""Reads bytes as a trace file."""

import tempfile
from pathlib import Path

from msgspec.structs import astuple

from controller.config import Config
from controller.config.source import SourceSection
from controller.replay.gathering import load_files
from controller.replay.period import Period
from controller.sources.files.reader import FileFlags, FileReader
from controller.sources.files.tally import Tally
from policies.events import Event

SITES = ["us", "eu-west"]


def read(content, tally=None, source=None, **options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trace"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        reader = FileReader(SourceSection(**source or {}), SITES, tally or Tally(), **options)
        return [event for batch in reader.read(str(path)) for event in batch]


def load(path, tally=None, source=None, memory_bytes=1 << 20, **flags):
    """A path's events as a replay gets them: in order of time, and with their sizes worked out."""
    sites = {site: {"storage": 1} for site in SITES}
    config = Config.model_validate(
        {"origin": "us", "prices": {"transfer": 1}, "sites": sites, "source": source or {}}
    )
    with load_files(
        config, [str(path)], FileFlags(**flags), Period(), tally or Tally(), memory_bytes
    ) as events:
        return [Event(*astuple(event)[: len(Event.__struct_fields__)]) for event in events]


def load_text(content, *args, **options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trace"
        path.write_text(content)
        return load(path, *args, **options)
