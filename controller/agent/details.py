"""Works out the `Details` of bytes that reached a store some other way than through an agent."""

from controller.agent.namespace import Details
from controller.agent.records import Copy
from controller.agent.stores.base import Entry, Store


async def find_details(store: Store, name: str, entry: Entry, copy: Copy, md5: str | None) -> Details:
    """`md5` is needed if the store has no ETag of its own."""
    found = await store.inspect(name, entry)
    # The time of an import or a first read says nothing of when the bytes were written.
    is_older = copy.came_by == "adoption" and entry.modified_at < copy.written_at
    return Details(
        etag=found.etag or md5,
        headers=found_headers(found, copy.content_type),
        checksums=found.checksums,
        modified_at=entry.modified_at if is_older else None,
    )


def found_headers(entry: Entry, recorded_type: str | None) -> dict[str, str]:
    headers = {_as_text(name): _as_text(value) for name, value in entry.headers.items()}
    if content_type := recorded_type or entry.content_type:
        headers.setdefault("content-type", _as_text(content_type))
    return headers


def _as_text(text: str) -> str:
    """Others write a store's headers, and a record can hold only UTF-8."""
    return text.encode(errors="replace").decode()
