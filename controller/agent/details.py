"""Works out the `Details` of bytes that reached a store some other way than through an agent."""

from controller.agent.namespace import Details
from controller.agent.records import Copy
from controller.agent.stores.base import Entry, Store


async def find_details(store: Store, name: str, entry: Entry, copy: Copy, md5: str | None) -> Details:
    """`md5` is needed if the store has no ETag of its own."""
    found = await store.inspect(name, entry)
    headers = dict(found.headers)
    if content_type := copy.content_type or found.content_type:
        headers.setdefault("content-type", content_type)
    # The time of an import or a first read says nothing of when the bytes were written.
    is_older = copy.came_by == "adoption" and entry.modified_at < copy.written_at
    return Details(
        etag=found.etag or md5,
        headers=headers,
        checksums=found.checksums,
        modified_at=entry.modified_at if is_older else None,
    )
