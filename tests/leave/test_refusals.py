"""`dynrep leave` changes nothing, at any site, while something could be lost."""

import shutil

import pytest
from msgspec.structs import replace

from controller.admin.leave.run import leave
from controller.agent.spreading.ports import StampedWrite
from controller.agent.spreading.spool import FolderSpool
from controller.agent.stores import names
from controller.errors import DynrepError, UsageError
from tests.leave.stopped import Stopped
from tests.leave.stores import Folder


@pytest.fixture
async def ready(stopped):
    """It could be left as it is."""
    async with stopped.agent() as home, stopped.agent("away"):
        await home.keep("plain", b"plain", {"content-type": "text/plain"})
        await home.keep("a//b", b"escaped")
    return stopped


async def assert_refused(stopped, *words, **options):
    before = stopped.contents()
    with pytest.raises(DynrepError) as caught:
        await stopped.leave(**options)
    for word in words:
        assert word in str(caught.value)
    assert stopped.contents() == before
    assert not stopped.save_to.exists()


async def test_it_names_each_object_that_is_not_in_order(ready):
    async with ready.agent() as home, ready.agent("away") as away:
        for name in ("moved", "damaged", "deleted", "trashed", "x//nameless"):
            await home.keep(name, b"content")
        await home.drop("moved")
        await away.keep("moved", b"content")
        await home.hide("deleted")
        await home.hide("trashed")
        await home.drop("trashed", to="trash")
        await away.keep("y//nameless", b"content")
    ready.stores["home"].put("damaged", b"CONTENT")
    ready.stores["home"].put(".dynrep/notes.txt", b"a user's")
    ready.stores["away"].remove(names.escaped("y//nameless") + names.NAME_SUFFIX)

    await assert_refused(
        ready,
        "if they are lost:\n    moved\n",
        "--repair`:\n    damaged\n",
        "not paused:\n    deleted\n",
        "--empty-trash:\n    trashed",
        "move them away:\n    notes.txt\n",
        "until it is empty:\n    moved\n",
        f"{names.escaped('y//nameless')}: the note with its name is lost",
    )


async def test_the_trash_goes_only_when_the_user_says_so(ready):
    async with ready.agent("away") as away:
        await away.keep("trashed", b"content")
        await away.drop("trashed", to="trash")

    await assert_refused(ready, "--empty-trash")
    findings = await ready.leave(empty_trash=True)

    assert findings["away"].trash == ["trashed"]
    assert ready.stores["away"].contents() == {}


async def test_a_write_that_was_never_announced(ready):
    async with ready.agent() as home:
        await home.keep("new", b"new", version=None)

    await assert_refused(ready, "has not finished or announced")


async def test_a_write_that_is_still_on_its_way_to_other_sites(ready):
    async def chunks():
        yield b"begun"

    async with ready.agent() as home:
        copy = replace((await home.records.get("plain")).copy, tag="tag")
    spool = FolderSpool(ready.stores["away"].state)
    await spool.add("tag", chunks())
    await spool.begin(StampedWrite("begun", copy))
    await assert_refused(ready, "has not finished or announced")

    await spool.remove("tag")
    await ready.leave()
    assert not ready.stores["away"].state.exists()


async def test_an_agent_that_is_running(ready):
    async with ready.agent():
        await assert_refused(ready, "another agent is using")


async def test_records_that_are_elsewhere_or_lost(ready):
    (ready.stores["home"].state / "agent.db").unlink()
    await assert_refused(ready, "each agent's machine")

    async with ready.agent():
        pass
    await assert_refused(ready, "has lost its records")


async def test_an_operator_who_does_not_agree(ready):
    def disagree(findings):
        assert findings["home"].objects == 2
        raise DynrepError("no")

    await assert_refused(ready, "no", agree=disagree)


async def test_an_object_that_is_written_after_the_check(ready):
    home = ready.stores["home"]

    with pytest.raises(DynrepError, match="'plain' has changed since it was checked"):
        await ready.leave(agree=lambda _: home.put("plain", b"a later write"))

    assert home.contents()["plain"] == b"a later write"
    assert home.contents()[names.escaped("a//b")] == b"escaped"


async def test_a_folder_to_save_in_that_cannot_be_made(ready):
    ready.save_to = ready.path / "below-a-file"

    with pytest.raises(DynrepError, match="at home: Not a directory"):
        await ready.leave()

    assert ready.stores["home"].contents()[names.escaped("a//b")] == b"escaped"


async def test_a_store_that_is_not_mounted(tmp_path):
    home = Folder(tmp_path / "home")
    home.keys["state"] = str(tmp_path / "state")
    stopped = Stopped(tmp_path, home=home)
    async with stopped.agent() as agent:
        await agent.keep("plain", b"plain")
    shutil.move(home.root, tmp_path / "unmounted")
    home.root.mkdir()

    await assert_refused(stopped, "is not mounted")
    assert (tmp_path / "state/agent.db").exists()


async def test_saving_into_what_is_about_to_be_cleared(tmp_path):
    stopped = Stopped(tmp_path, home=Folder(tmp_path / "home"))

    with pytest.raises(UsageError, match="lies in the store or the state of home"):
        await leave(stopped.config, "home", ["home"], tmp_path / "home/.dynrep/tmp/saved", False, print)
