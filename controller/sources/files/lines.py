"""The text of a trace file, by the line or, for speed, by the block."""

import codecs
import io
from collections import deque
from collections.abc import Iterator
from typing import IO, Self

from controller.encoding import mend_line
from controller.errors import UsageError

BLOCK_BYTES = 1 << 17
MAX_LINE_CHARS = 1 << 24


class Lines:
    """Every line ends in a line feed. `number` is that of the last one taken.

    With no `encoding`, a line is UTF-8 if it can be, and Windows-1252 otherwise.
    """

    def __init__(self, content: IO[bytes], label: str, encoding: str | None) -> None:
        self.label = label
        self.number = 0
        self.first_mended: int | None = None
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
        return list(self._waiting)[:count]

    def take_block(self) -> str:
        """Many whole lines, or none at the end. The caller adds them to `number`, or puts them back."""
        block = "".join(self._waiting) or next(self._blocks, "")
        self._waiting.clear()
        return block

    def put_back(self, block: str) -> None:
        self._waiting.extend(io.StringIO(block, newline="\n"))

    @property
    def in_block(self) -> bool:
        return bool(self._waiting)

    def _read_blocks(self, content: IO[bytes], encoding: str | None) -> Iterator[str]:
        characters = codecs.getincrementaldecoder(encoding or "utf-8")(
            "strict" if encoding else "surrogateescape"
        )
        decoder, unended, more = io.IncrementalNewlineDecoder(characters, translate=True), "", True
        while more:
            chunk, more = (chunk := content.read(BLOCK_BYTES)), bool(chunk)
            seen = self.number + len(self._waiting)
            try:
                text = unended + decoder.decode(chunk, final=not more)
            except UnicodeError as error:
                raise UsageError(f"{self.label}, after line {seen}: not {encoding} text ({error})") from None
            cut = text.rfind("\n") + 1
            block, unended = text[:cut], text[cut:]
            if len(unended) > MAX_LINE_CHARS:
                raise UsageError(f"{self.label}, line {seen + 1}: longer than {MAX_LINE_CHARS:,} characters")
            if unended and not more:
                block += f"{unended}\n"
            if block:
                yield block if block.isascii() else self._tidy(block, seen, mend=encoding is None)

    def _tidy(self, block: str, seen: int, mend: bool) -> str:
        # Files that were joined each bring their byte-order mark.
        block = block.lstrip("\ufeff").replace("\n\ufeff", "\n")
        if not mend or mend_line(block) is block:
            return block
        lines = block.split("\n")
        mended = [mend_line(line) for line in lines]
        if self.first_mended is None:
            self.first_mended = seen + 1 + [a is b for a, b in zip(lines, mended, strict=True)].index(False)
        return "\n".join(mended)
