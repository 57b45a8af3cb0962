"""The text of a trace file, by the line or, for speed, by the block."""

import codecs
import io
from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import IO, Self

from controller.encoding import mend_line
from controller.errors import UsageError

BLOCK_BYTES = 1 << 17
MAX_LINE_CHARS = 1 << 26  # a whole file of CloudTrail's is one line


class Lines:
    """The decoded lines of a file. Each ends in a line feed, and `number` is that of the last one taken.

    With no `encoding`, a line is UTF-8 if it can be, and Windows-1252 otherwise.
    """

    def __init__(self, content: IO[bytes], label: str, encoding: str | None) -> None:
        self.label = label
        self.number = 0
        self.first_recoded: int | None = None  # the number of the first line that was not UTF-8
        self._blocks = self._read_blocks(content, encoding)
        self._waiting: deque[str] = deque()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> str:
        if not self._waiting:
            self.put_back(next(self._blocks))
        self.number += 1
        return self._waiting.popleft()

    def peek(self, count: int) -> list[str]:
        while len(self._waiting) < count and (block := next(self._blocks, "")):
            self.put_back(block)
        return list(islice(self._waiting, count))

    def take_block(self) -> str:
        """Many whole lines, or none at the end. The caller adds them to `number`, or puts them back."""
        if not self._waiting:
            return next(self._blocks, "")
        block = "".join(self._waiting)
        self._waiting.clear()
        return block

    def put_back(self, block: str) -> None:
        self._waiting.extend(io.StringIO(block, newline="\n"))

    @property
    def in_block(self) -> bool:
        return bool(self._waiting)

    def _read_blocks(self, content: IO[bytes], encoding: str | None) -> Iterator[str]:
        errors = "strict" if encoding else "surrogateescape"
        characters = codecs.getincrementaldecoder(encoding or "utf-8")(errors)
        decoder = io.IncrementalNewlineDecoder(characters, translate=True)
        unended: list[str] = []  # the pieces of a line whose end has not come
        at_end = False
        while not at_end:
            chunk = content.read(BLOCK_BYTES)
            at_end = not chunk
            seen = self.number + len(self._waiting)
            try:
                text = decoder.decode(chunk, final=at_end)
            except UnicodeError as error:
                raise UsageError(f"{self.label}, after line {seen}: not {encoding} text ({error})") from None
            if at_end and (text or any(unended)) and not text.endswith("\n"):
                text += "\n"
            ended, line_end, rest = text.rpartition("\n")
            if line_end:
                block = "".join([*unended, ended, line_end])
                unended = []
                yield block if block.isascii() else self._tidy(block, seen, recode=encoding is None)
            unended.append(rest)
            if sum(map(len, unended)) > MAX_LINE_CHARS:
                number = self.number + len(self._waiting) + 1
                raise UsageError(f"{self.label}, line {number}: longer than {MAX_LINE_CHARS:,} characters")

    def _tidy(self, block: str, seen: int, recode: bool) -> str:
        # Files that were joined each bring their byte-order mark.
        block = block.lstrip("\ufeff").replace("\n\ufeff", "\n")
        if not recode or mend_line(block) is block:
            return block
        lines = block.split("\n")
        recoded = [mend_line(line) for line in lines]
        if self.first_recoded is None:
            unchanged = [before is after for before, after in zip(lines, recoded, strict=True)]
            self.first_recoded = seen + 1 + unchanged.index(False)
        return "\n".join(recoded)
