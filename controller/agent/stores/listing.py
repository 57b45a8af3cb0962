"""Lists a bucket's keys exactly as they are.

obstore strips a key's outer slashes, and fails a whole page for one key with `//` or a control character.
"""

from collections.abc import AsyncGenerator, Callable
from urllib.parse import unquote, unquote_plus
from xml.etree.ElementTree import Element

from msgspec import Struct

from controller.agent.stores.base import StoreError
from controller.agent.stores.direct import DirectClient


class ListedKey(Struct, frozen=True):
    key: str
    size: int
    storage_class: str | None = None  # None if it is the bucket's default, or not known


class KeyPage(Struct, frozen=True):
    keys: list[ListedKey]
    next_token: str | None


class Shown(Struct, frozen=True):
    """An object as a listing shows it."""

    size: int
    etag: str
    modified: str  # in ISO 8601


class Level(Struct, frozen=True):
    """What begins with some prefix, down to the next slash."""

    keys: dict[str, Shown]
    folders: set[str]  # each ends with its slash
    is_complete: bool

    def shows_nothing_at(self, key: str) -> bool:
        """Neither an object, which may hide what is below it, nor a folder, nor a folder's marker."""
        return key not in self.keys and f"{key}/" not in self.folders and f"{key}/" not in self.keys


async def list_level(direct: DirectClient, prefix: str, count: Callable[[], None], max_keys: int) -> Level:
    """One page from a server that speaks S3."""
    query = {"list-type": "2", "encoding-type": "url", "delimiter": "/"}
    query |= {"prefix": prefix, "max-keys": str(max_keys)}
    answer = await direct.send("GET", "", count, query=query)
    try:
        return _s3_level(answer.xml())
    except ValueError as error:
        raise StoreError(f"the server's listing cannot be read: {error}") from None


async def list_pages(
    direct: DirectClient, scheme: str, prefix: str, count: Callable[[], None], page_keys: int | None = None
) -> AsyncGenerator[list[ListedKey], None]:
    if scheme == "az":
        query = {"restype": "container", "comp": "list"}
        token_name = "marker"
        parse = _azure_page
    else:  # Google's XML API follows Amazon's
        query = {"list-type": "2", "encoding-type": "url"}
        token_name = "continuation-token"
        parse = _s3_page
    if page_keys is not None:
        query["maxresults" if scheme == "az" else "max-keys"] = str(page_keys)
    if prefix:
        query["prefix"] = prefix
    while True:
        answer = await direct.send("GET", "", count, query=query)
        try:
            page = parse(answer.xml())
        except ValueError as error:
            raise StoreError(f"the server's listing cannot be read: {error}") from None
        yield page.keys
        if not page.next_token:
            return
        query[token_name] = page.next_token


def _s3_page(root: Element) -> KeyPage:
    if not root.tag.endswith("ListBucketResult"):
        raise ValueError(f"it is a {root.tag}")
    keys = []
    encoded = root.findtext("{*}EncodingType") == "url"
    for item in root.iterfind("{*}Contents"):
        key = item.findtext("{*}Key", "")
        if encoded:
            key = unquote_plus(key, errors="surrogateescape")
        storage_class = item.findtext("{*}StorageClass")
        if storage_class == "STANDARD":
            storage_class = None
        keys.append(ListedKey(key, int(item.findtext("{*}Size", "")), storage_class))
    next_token = root.findtext("{*}NextContinuationToken")
    if root.findtext("{*}IsTruncated") == "true" and not next_token:
        raise ValueError("it stops short, and does not say how to go on")
    return KeyPage(keys, next_token)


def _s3_level(root: Element) -> Level:
    if not root.tag.endswith("ListBucketResult"):
        raise ValueError(f"it is a {root.tag}")
    space = root.tag.removesuffix("ListBucketResult")  # a tag is found far sooner with its namespace
    is_encoded = root.findtext(f"{space}EncodingType") == "url"

    def key_in(item: Element, field: str) -> str:
        if not (key := item.findtext(space + field)):
            raise ValueError(f"an item has no {field}")
        return unquote_plus(key, errors="surrogateescape") if is_encoded else key

    keys = {
        key_in(item, "Key"): Shown(
            int(item.findtext(f"{space}Size", "")),
            item.findtext(f"{space}ETag", ""),
            item.findtext(f"{space}LastModified", ""),
        )
        for item in root.findall(f"{space}Contents")
    }
    folders = {key_in(item, "Prefix") for item in root.findall(f"{space}CommonPrefixes")}
    return Level(keys, folders, is_complete=root.findtext(f"{space}IsTruncated") == "false")


def _azure_page(root: Element) -> KeyPage:
    if root.tag != "EnumerationResults":
        raise ValueError(f"it is a {root.tag}")
    keys = []
    for item in root.iterfind("Blobs/Blob"):
        if item.findtext("Properties/ResourceType") == "directory":
            continue
        key = item.findtext("Name", "")
        if item.find("Name[@Encoded='true']") is not None:
            key = unquote(key, errors="surrogateescape")
        tier = item.findtext("Properties/AccessTier")
        if item.findtext("Properties/AccessTierInferred") == "true":
            tier = None
        keys.append(ListedKey(key, int(item.findtext("Properties/Content-Length", "")), tier))
    return KeyPage(keys, root.findtext("NextMarker"))
