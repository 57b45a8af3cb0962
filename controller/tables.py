"""Tables for the terminal."""

from collections.abc import Sequence


def table_text(rows: Sequence[Sequence[str]], left: Sequence[int] = (0,)) -> str:
    """A table whose first row is its heading. The columns in `left` are aligned left, the others right.

    It is plain text, so that nothing is cut to fit a pipe or taken for markup.
    """
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rule = ["-" * width for width in widths]
    lines = []
    for row in (rows[0], rule, *rows[1:]):
        cells = [
            cell.ljust(widths[index]) if index in left else cell.rjust(widths[index])
            for index, cell in enumerate(row)
        ]
        lines.append("   ".join(cells).rstrip())
    return "\n".join(lines)


def printable(text: str) -> str:
    """Someone else's text, escaped so that it cannot move the cursor or forge a line."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
