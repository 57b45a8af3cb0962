"""Reads traces: finds their files, tells each one's format from its content, and hands it to its reader."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field

from controller.config.source import SourceSection
from controller.encoding import wide_encoding
from controller.errors import UsageError
from controller.sources.demand import DemandFilter
from controller.sources.event_json import RejectedError, parse_json
from controller.sources.files.calendar_numbers import with_dates
from controller.sources.files.delimited import MAX_TITLE_LINES, NoHeaderError, read_delimited
from controller.sources.files.documents import JsonRows, read_documents
from controller.sources.files.lines import Lines
from controller.sources.files.listing import TraceFile, find_files
from controller.sources.files.opening import Content, open_content
from controller.sources.files.parquet import read_parquet
from controller.sources.files.prefetch import prefetched
from controller.sources.files.progress import Progress
from controller.sources.files.rows import Rows
from controller.sources.files.tally import Tally, warn
from controller.sources.formats import FORMATS
from controller.sources.requests import LogEntry, LogFormat
from policies.events import Event

Batches = Iterator[list[Event]]


@dataclass(frozen=True)
class FileFlags:
    """What the user said about the files. Whatever is None is found from each file's content."""

    file_format: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    encoding: str | None = None


class FileReader:
    """Reads the files of one trace. With no `file_format` or `encoding`, each file's content tells its own.

    To read logs before there is a config, pass `sites` of None and a `take_request` to see each request.
    """

    def __init__(
        self,
        source: SourceSection,
        sites: Sequence[str] | None,
        tally: Tally,
        columns: Mapping[str, str] | None = None,
        file_format: str | None = None,
        encoding: str | None = None,
        take_request: Callable[[LogEntry], Event | None] | None = None,
    ) -> None:
        if take_request is None:
            take_request = DemandFilter(source, sites or [], live=False, findings=tally).event
        self._take_request = take_request
        self._rows = Rows(source, sites, columns or {}, tally, self._take_request)
        self._tally = tally
        self._format = file_format
        self._encoding = encoding
        self.log_formats: set[str] = set()  # those met so far

    def read(self, name: str, progress: Progress | None = None) -> Batches:
        """Batches of the events of one file, folder or bucket URL."""
        return self.read_files(find_files([name], self._tally), progress)

    def read_files(self, files: Sequence[TraceFile], progress: Progress | None = None) -> Batches:
        """Batches of events, in the order of the files and of their rows."""
        total_bytes = sum(file.size_bytes for file in files)
        done_bytes = 0
        with closing(prefetched(files)) as ready:
            for file in ready:
                with open_content(file) as content:
                    for events in self._read_or_skip(file, content):
                        if progress is not None:
                            position = done_bytes + (content.packed.tell() if file.size_bytes else 0)
                            progress.advance(len(events), position / total_bytes if total_bytes else None)
                        yield events
                done_bytes += file.size_bytes

    def _read_or_skip(self, file: TraceFile, content: Content) -> Batches:
        try:
            yield from self._read(file, content)
        except NoHeaderError as error:
            if file.was_named:
                raise
            if not self._tally.skip_bad_rows:
                raise UsageError(f"{error} (--skip-bad-rows leaves out a folder's other files)") from None
            warn(str(error))
            self._tally.assume(
                "Left out files that are neither a known log nor a table with the needed columns."
            )

    def _read(self, file: TraceFile, content: Content) -> Batches:
        if self._format == "parquet" or (self._format is None and content.head.startswith(b"PAR1")):
            yield from with_dates(
                read_parquet(file, content, self._rows, self._tally), file.label, self._tally
            )
            return
        lines = Lines(content.stream, file.label, self._encoding or wide_encoding(content.head))
        file_format = self._format or self._detect(file, lines)
        if file_format in FORMATS:
            self.log_formats.add(file_format)
            yield from self._read_log(lines, FORMATS[file_format])
        else:
            if file_format == "csv":
                batches = read_delimited(lines, file.partitions(), self._rows, self._tally)
            else:
                json_rows = JsonRows(lines, file.partitions(), self._rows, self._tally)
                batches = read_documents(lines, json_rows.parse, self._tally)
            yield from with_dates(batches, file.label, self._tally)
        if lines.first_recoded is not None:
            place = f"{file.label}, line {lines.first_recoded}"
            warn(f"{place}: not UTF-8, so read as Windows-1252; see --encoding")

    def _read_log(self, lines: Lines, log_format: LogFormat) -> Batches:
        parse_record = log_format.parse

        def parse(text: str) -> list[Event]:
            nonlocal parse_record
            entries = parse_record(text)
            if not entries:
                parse_record = log_format.parser_below(text) or parse_record
            return [event for entry in entries if (event := self._take_request(entry)) is not None]

        self._tally.served_remotely = True
        return read_documents(lines, parse, self._tally)

    def _detect(self, file: TraceFile, lines: Lines) -> str:
        peeked = lines.peek(MAX_TITLE_LINES)
        head = [text for line in peeked if (text := line.strip())]
        if not head and len(peeked) < MAX_TITLE_LINES:
            if file.was_named:
                warn(f"{lines.label} is empty")
            return "jsonl"  # which needs no header
        if head and (head[0] == "[" or head[0].startswith(("[{", "[ {"))):
            advice = "write one object a line, as `jq -c '.[]'` does"
            raise UsageError(f"{lines.label}, line 1: a JSON array; {advice}")
        # Not the first line alone: a log may have been cut in the middle of one.
        for number, text in enumerate(head[:3]):
            is_json = text.startswith("{")
            if is_json and self._is_row(text):
                return "jsonl"
            sample = "".join(head[number:]) if is_json else text
            for name, log_format in FORMATS.items():
                if log_format.recognises(sample):
                    return name
            if is_json:
                return "jsonl"
        return "csv"

    def _is_row(self, text: str) -> bool:
        """Whether a JSON line has a table's columns, whatever else it holds."""
        with suppress(RejectedError):
            return self._rows.columns.lacking(list(parse_json(text))) is None
        return False
