"""Which bytes a read takes when the stores and the directory differ."""

import asyncio

import pytest

from controller.agent.ports import PeerError
from controller.agent.reading.finding import Finder
from controller.agent.reading.here import look_here
from tests.agent.directory.mesh import in_mesh, put

HEADERS = {"content-encoding": "gzip"}


class Looks:
    """The other sites of a mesh. `meanwhile` runs once, after the first has found its bytes."""

    def __init__(self, mesh, own, meanwhile=None):
        self.others = [name for name in mesh.sites if name != own]
        self.silent = set()
        self._mesh = mesh
        self._meanwhile = meanwhile

    async def look(self, name_of_site, name, by_records):
        if name_of_site in self.silent:
            raise PeerError("connection refused")
        site = self._mesh.sites[name_of_site]
        here = await look_here(site.holdings, site.directory, name)
        if here.found and (work := self._meanwhile):
            self._meanwhile = None
            await work()
        return here.found and here.found.seen, here.deleted_at


async def find(site, looks, thorough=False):
    finder = Finder(site.holdings, site.directory, looks, dict.fromkeys(looks.others, 1.0))
    return await finder.find("x", thorough=thorough, to_read=True)


@in_mesh
async def test_an_old_copy_that_was_touched_is_no_new_version(mesh):
    await put(mesh.a, "x", b"old")
    newer = await put(mesh.b, "x", b"newer")
    await asyncio.sleep(3)
    mesh.a.store.write("x", b"old")
    for thorough in (False, True):
        assert (await find(mesh.a, Looks(mesh, "a"), thorough)).version == newer


@in_mesh
async def test_a_get_agrees_with_head_until_a_write_to_a_store_is_announced(mesh):
    listed = await put(mesh.b, "x", b"listed")
    await asyncio.sleep(3)
    mesh.a.store.write("x", b"unannounced")
    for site in (mesh.a, mesh.c):
        looks = Looks(mesh, site.name)
        assert (await find(site, looks)).version == listed
        assert (await find(site, looks, thorough=True)).version.size == len(b"unannounced")
        looks.silent.add("b")
        with pytest.raises(PeerError):
            await find(site, looks)


@in_mesh
async def test_a_read_that_overlaps_an_overwrite_keeps_its_etag_and_headers(mesh):
    old = await put(mesh.a, "x", b"old", headers=HEADERS)
    looks = Looks(mesh, "b", lambda: put(mesh.c, "x", b"newer"))
    assert (await find(mesh.b, looks)).version == old
