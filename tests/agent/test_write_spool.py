import json

from controller.agent.records import Copy
from controller.agent.spreading.ports import StampedWrite
from controller.agent.spreading.spool import FOLDER, FORMAT, FolderSpool
from tests.agent.fakes import stream


def write(tag):
    copy = Copy(version=None, checksum="c", size=2, written_at=1.0, came_by="write", stamp="", tag=tag)
    return StampedWrite("../é\n", copy)


async def test_a_start_keeps_what_was_begun_or_is_of_a_later_format_and_clears_the_rest(tmp_path):
    spool = FolderSpool(tmp_path)
    assert await spool.load() == []
    for tag in ("begun", "ended", "later", "unstamped"):
        await spool.add(tag, stream(b"a", b"b"))
        if tag != "unstamped":
            await spool.begin(write(tag))
    await spool.remove("ended")
    note = tmp_path / FOLDER / "later.json"
    note.write_text(json.dumps(json.loads(note.read_text()) | {"format": FORMAT + 1}))

    spool = FolderSpool(tmp_path)
    assert await spool.load() == [write("begun")]
    assert [chunk async for chunk in spool.read("begun")] == [b"ab"]
    assert sorted(path.name for path in note.parent.iterdir()) == [
        "begun",
        "begun.json",
        "later",
        "later.json",
    ]
