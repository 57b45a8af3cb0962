"""Reads and writes the API's XML.

A document from a client may have no DTD, and so no entities of its own. Its size, depth and count of elements
are bounded. In an answer, every text passes through `leaf`, so no key can become markup.
"""

import re
from collections.abc import Mapping
from typing import NewType
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from aiohttp import web

from controller.agent.api.s3.checksums import label_of
from controller.agent.api.s3.errors import S3Error

XmlText = NewType("XmlText", str)

MAX_DOCUMENT_BYTES = 4 * 2**20
MAX_ELEMENTS = 50_000  # 10,000 parts, each with a number, an ETag and a checksum
MAX_DEPTH = 8
DECLARATION = b'<?xml version="1.0" encoding="UTF-8"?>\n'
CONTENT_TYPE = "application/xml"
_NAMESPACE = "http://s3.amazonaws.com/doc/2006-03-01/"
_NOT_XML = r"\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff"
_UNWRITABLE = re.compile(f"[{_NOT_XML}]")
_SPECIAL = re.compile(f"[&<>\r{_NOT_XML}]")  # a parser would turn a bare carriage return into a line feed
_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;"}


def leaf(tag: str, value: str | int | None) -> XmlText:
    """Nothing for None. As at Amazon, a character that XML 1.0 lacks is written by its number."""
    if value is None:
        return XmlText("")
    if isinstance(value, bool):
        value = "true" if value else "false"
    return XmlText(f"<{tag}>{_SPECIAL.sub(_escape, str(value))}</{tag}>")


def _escape(special: re.Match[str]) -> str:
    return _ENTITIES.get(special[0], f"&#x{ord(special[0]):x};")


def echo(tag: str, text: str | None) -> XmlText:
    """For a text that the client knows already, and that is not worth making its parser fail."""
    return leaf(tag, None if text is None else _UNWRITABLE.sub("\ufffd", text))


def node(tag: str, *children: XmlText) -> XmlText:
    return XmlText(f"<{tag}>{''.join(children)}</{tag}>")


def root(tag: str, *children: XmlText) -> XmlText:
    return XmlText(f'<{tag} xmlns="{_NAMESPACE}">{"".join(children)}</{tag}>')


def etag_leaf(etag: str) -> XmlText:
    return leaf("ETag", f'"{etag}"')


def checksum_leaves(checksums: Mapping[str, str]) -> XmlText:
    return XmlText("".join(leaf(f"Checksum{label_of(name)}", value) for name, value in checksums.items()))


def owner(tag: str = "Owner") -> XmlText:
    """All keys belong to one account."""
    return node(tag, leaf("ID", "dynrep"), leaf("DisplayName", "dynrep"))


def error_document(error: S3Error, request_id: str) -> XmlText:
    return node(
        "Error", leaf("Code", error.code), echo("Message", error.message), leaf("RequestId", request_id)
    )


def xml_response(
    document: XmlText, headers: Mapping[str, str] | None = None, status: int = 200
) -> web.Response:
    body = DECLARATION + document.encode()
    return web.Response(body=body, status=status, headers=headers, content_type=CONTENT_TYPE)


def malformed_xml(cause: str) -> S3Error:
    return S3Error("MalformedXML", f"The XML is not as this call needs it: {cause}.")


def parse_document(content: bytes, tag: str) -> Element:
    """The root, which must be a `tag`. Tags lose their namespaces, and attributes are left out."""
    builder = _BoundedBuilder()
    parser = expat.ParserCreate(namespace_separator=" ")
    parser.buffer_text = True
    parser.StartDoctypeDeclHandler = _refuse_doctype
    parser.StartElementHandler = builder.start
    parser.EndElementHandler = builder.end
    parser.CharacterDataHandler = builder.tree.data
    try:
        parser.Parse(content, True)
    except (expat.ExpatError, ValueError, LookupError) as error:  # the last two are for unknown encodings
        raise malformed_xml(str(error)) from None
    document = builder.tree.close()
    if document.tag != tag:
        raise malformed_xml(f"its root must be {tag}")
    return document


def field(parent: Element, tag: str) -> str | None:
    """The text of the child `tag`. Markup inside it is refused, since only a part of it would be read."""
    children = parent.findall(tag)
    if not children:
        return None
    if len(children) > 1 or len(children[0]):
        raise malformed_xml(f"{tag} must be given once, as text")
    return children[0].text or ""


def _refuse_doctype(*_: object) -> None:
    raise malformed_xml("it may have no DOCTYPE")


class _BoundedBuilder:
    def __init__(self) -> None:
        self.tree = TreeBuilder()
        self._elements = 0
        self._depth = 0

    def start(self, name: str, _attributes: object) -> None:
        self._elements += 1
        self._depth += 1
        if self._elements > MAX_ELEMENTS or self._depth > MAX_DEPTH:
            raise malformed_xml(f"it may have {MAX_ELEMENTS} elements, {MAX_DEPTH} deep")
        self.tree.start(name.rpartition(" ")[2], {})

    def end(self, name: str) -> None:
        self._depth -= 1
        self.tree.end(name.rpartition(" ")[2])
