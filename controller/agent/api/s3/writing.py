"""PutObject, DeleteObject and DeleteObjects."""

import asyncio
import contextlib
from typing import NamedTuple
from xml.etree.ElementTree import Element

from aiohttp import web

from controller.agent.api.s3.call import Call, check_version_id
from controller.agent.api.s3.checksums import checksum_headers
from controller.agent.api.s3.documents import XmlText, echo, field, leaf, malformed_xml, node, root
from controller.agent.api.s3.errors import as_s3_error, not_implemented
from controller.agent.api.s3.metadata import headers_to_keep
from controller.agent.api.s3.preconditions import write_condition
from controller.agent.api.s3.slow_answers import answer_when_done
from controller.agent.namespace import Details, NoSuchObjectError

MAX_DELETED_KEYS = 1000
DELETES_AT_ONCE = 16


class _Doomed(NamedTuple):
    """One entry of a DeleteObjects."""

    key: str
    version_id: str | None
    etag: str | None


async def put_object(call: Call) -> web.StreamResponse:
    name = call.name
    kept = headers_to_keep(call.request.headers)
    body = call.object_body()
    await call.require_bucket()
    condition = await write_condition(call.request.headers, call.namespace, name)
    async with contextlib.aclosing(body.chunks()) as chunks:
        version = await call.namespace.put(
            name, chunks, lambda: Details(headers=kept, checksums=body.checksums), condition
        )
    return web.Response(headers={"ETag": f'"{version.etag}"', **checksum_headers(body.checksums)})


async def delete_object(call: Call) -> web.StreamResponse:
    name = call.name
    if "if-none-match" in call.request.headers:
        raise not_implemented("If-None-Match on a delete")
    await call.require_bucket()
    await _delete(call, name, call.request.headers.get("if-match"))
    return web.Response(status=204)


async def delete_objects(call: Call) -> web.StreamResponse:
    await call.require_bucket()
    document = await call.document("Delete")
    if document is None:
        raise malformed_xml("it is missing")
    entries = _entries(document)  # all are read before any is deleted
    quiet = (field(document, "Quiet") or "").strip().lower() == "true"
    turns = asyncio.Semaphore(DELETES_AT_ONCE)

    async def outcome(entry: _Doomed) -> XmlText:
        named = (leaf("Key", entry.key), leaf("VersionId", entry.version_id))
        try:
            check_version_id(entry.version_id)
            async with turns:
                await _delete(call, call.name_of(call.request.bucket, entry.key), entry.etag)
        except Exception as error:
            refusal = as_s3_error(error)
            return node("Error", *named, leaf("Code", refusal.code), echo("Message", refusal.message))
        return XmlText("") if quiet else node("Deleted", *named)

    async def delete_all() -> XmlText:
        return root("DeleteResult", *await asyncio.gather(*map(outcome, entries)))

    return await answer_when_done(call, delete_all())


def _entries(document: Element) -> list[_Doomed]:
    objects = document.findall("Object")
    if not 1 <= len(objects) <= MAX_DELETED_KEYS:
        raise malformed_xml(f"it must list from 1 to {MAX_DELETED_KEYS} objects")
    entries = []
    for element in objects:
        for child in element:
            if child.tag not in ("Key", "VersionId", "ETag"):  # it may be a condition
                raise not_implemented(f"{child.tag} in a delete")
        key = field(element, "Key")
        if not key:
            raise malformed_xml("each Object needs a Key")
        entries.append(_Doomed(key, field(element, "VersionId") or None, field(element, "ETag")))
    return entries


async def _delete(call: Call, name: str, if_match: str | None) -> None:
    """Deleting what is gone succeeds, whatever the condition."""
    headers = {} if if_match is None else {"if-match": if_match}
    with contextlib.suppress(NoSuchObjectError):
        await call.namespace.delete(name, await write_condition(headers, call.namespace, name))
