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
    even_bytes = head[0:8:2]
    odd_bytes = head[1:8:2]
    if odd_bytes == bytes(4) and 0 not in even_bytes:
        return "utf-16-le"
    if even_bytes == bytes(4) and 0 not in odd_bytes:
        return "utf-16-be"
    return None


def mend_line(line: str) -> str:
    """A line that was decoded with `surrogateescape`, read again as Windows-1252 if it was not UTF-8."""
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
