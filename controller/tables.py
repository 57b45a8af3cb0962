"""Tables for the terminal."""

from collections.abc import Sequence


def table_text(rows: Sequence[Sequence[str]], left: Sequence[int] = (0,)) -> str:
    """Plain text, so that nothing is cut to fit a pipe or taken for markup. Figures go to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "   ".join(
            cell.ljust(width) if index in left else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in (rows[0], ["-" * width for width in widths], *rows[1:])
    )


def printable(text: str) -> str:
    """Someone else's text, unable to move the cursor or to forge a line."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
