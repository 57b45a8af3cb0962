"""Works out how a text file was saved."""

import codecs

# UTF-32's little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, if a file starts with their mark or with their NULs between ASCII letters."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for encoding, low, high in (("utf-16-le", 0, 1), ("utf-16-be", 1, 0)):
        if head[high:8:2] == bytes(4) and 0 not in head[low:8:2]:
            return encoding
    return None


def mend_line(line: str) -> str:
    """Read as Windows-1252 a line that was decoded as UTF-8 with `surrogateescape`, and was none."""
    try:
        line.encode()
    except UnicodeError:
        return line.encode(errors="surrogateescape").decode("cp1252", "surrogateescape")
    return line


def decode_document(content: bytes) -> str:
    """A small file's text, with plain line ends. Raises `UnicodeError` if it is none."""
    try:
        text = content.decode(wide_encoding(content) or "utf-8")
    except UnicodeError:
        if wide_encoding(content):
            raise
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
