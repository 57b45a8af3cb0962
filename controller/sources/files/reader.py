"""Reads trace files of every supported kind."""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import IO

from controller.config.source import SourceSection
from controller.encoding import wide_encoding
from controller.errors import UsageError
from controller.sources.demand import Demand
from controller.sources.files.delimited import MAX_TITLE_LINES, read_delimited
from controller.sources.files.documents import json_parser, read_documents
from controller.sources.files.lines import Lines
from controller.sources.files.opening import label_of, open_trace
from controller.sources.files.parquet import read_parquet
from controller.sources.files.progress import Progress
from controller.sources.files.rows import Rows
from controller.sources.files.tally import Tally, warn
from controller.sources.formats import FORMATS
from policies.events import Event


class FileReader:
    """With no `file_format` or `encoding`, each file's own is found from its content."""

    def __init__(
        self,
        source: SourceSection,
        sites: Sequence[str],
        tally: Tally,
        columns: Mapping[str, str] | None = None,
        file_format: str | None = None,
        encoding: str | None = None,
    ) -> None:
        self._rows = Rows(source, sites, columns or {})
        self._demand = Demand(source, sites, live=False, findings=tally)
        self._tally, self._format, self._encoding = tally, file_format, encoding

    def read(self, name: str, progress: Progress | None = None) -> Iterator[list[Event]]:
        """Batches of events, in the file's order. The name `-` is standard input."""
        label = label_of(name)
        with open_trace(name) as (head, content, file):
            size_bytes = os.fstat(file.fileno()).st_size if file.seekable() else 0
            for events in self._read(head, content, file, label):
                if progress is not None:
                    progress.advance(len(events), file.tell() / size_bytes if size_bytes else None)
                yield events

    def _read(self, head: bytes, content: IO[bytes], file: IO[bytes], label: str) -> Iterator[list[Event]]:
        if self._format == "parquet" or (self._format is None and head.startswith(b"PAR1")):
            yield from read_parquet(content, file, label, self._rows, self._tally)
            return
        lines = Lines(content, label, self._encoding or wide_encoding(head))
        file_format = self._format or _detect(lines)
        if file_format == "csv":
            yield from read_delimited(lines, self._rows, self._tally)
        elif file_format == "jsonl":
            yield from read_documents(lines, json_parser(lines, self._rows, self._tally), self._tally)
        else:
            yield from self._read_log(lines, file_format)
        if lines.first_mended is not None:
            warn(f"{label}, line {lines.first_mended}: not UTF-8, so read as Windows-1252; see --encoding")

    def _read_log(self, lines: Lines, file_format: str) -> Iterator[list[Event]]:
        parse_log = FORMATS[file_format].parse

        def parse(text: str) -> list[Event]:
            return [event for entry in parse_log(text) if (event := self._demand.event(entry))]

        self._tally.served_remotely = True
        return read_documents(lines, parse, self._tally)


def _detect(lines: Lines) -> str:
    head = [text for line in lines.peek(MAX_TITLE_LINES) if (text := line.strip())]
    if not head and len(lines.peek(MAX_TITLE_LINES)) < MAX_TITLE_LINES:
        warn(f"{lines.label} is empty")
        return "jsonl"  # which needs no header
    if head and (head[0] == "[" or head[0].startswith(("[{", "[ {"))):
        raise UsageError(
            f"{lines.label}, line 1: a JSON array; write one object a line, as `jq -c '.[]'` does"
        )
    # Not the first line alone: a log may have been cut in the middle of one.
    for text in head[:3]:
        sample = "".join(head) if text.startswith("{") else text
        for name, log_format in FORMATS.items():
            if log_format.recognises(sample):
                return name
        if text.startswith("{"):
            return "jsonl"
    return "csv"
