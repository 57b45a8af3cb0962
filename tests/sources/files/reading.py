"""Reads bytes as a trace file."""

import tempfile
from pathlib import Path

from controller.config.source import SourceSection
from controller.sources.files.reader import FileReader
from controller.sources.files.tally import Tally

SITES = ["us", "eu-west"]


def read(content, tally=None, source=None, **options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trace"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        reader = FileReader(SourceSection(**source or {}), SITES, tally or Tally(), **options)
        return [event for batch in reader.read(str(path)) for event in batch]
