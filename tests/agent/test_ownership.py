"""Which catalog a store obeys, and when a site refuses to serve."""

import pytest

from controller.agent.ownership import FOREIGNER_SECONDS, NOTE, Admission, Ownership
from controller.agent.protocol import Identity
from controller.agent.stores.base import StoreError
from controller.errors import UsageError
from controller.wire import Greeting
from tests.agent.scene import Scene


@pytest.fixture
async def s():
    """Site a holds x at version v1, and b and c are empty."""
    return await Scene.with_copies()


async def ownership_of(s, site):
    ownership = Ownership(site.name, site.store, site.records, s.network.clock)
    await ownership.load()
    return ownership


async def offer(ownership, catalog, store, proof=()):
    await ownership.admit(catalog, None, Greeting(time=0, offer=store, proof=list(proof)))


async def test_a_store_without_an_owner_obeys_the_first_release(s):
    ownership = await ownership_of(s, s.a)
    assert await ownership.admit(None, None, None) is Admission.OBEY
    assert await ownership.admit("ours", s.a.store.id, None) is Admission.NOT_YET


@pytest.mark.parametrize(("proof", "owner"), [([], None), (["v9 x"], None), (["v1 x"], "ours")])
async def test_a_store_with_copies_takes_only_the_catalog_that_placed_them(s, proof, owner):
    ownership = await ownership_of(s, s.a)
    await offer(ownership, "ours", s.a.store.id, proof)
    assert ownership.catalog == owner
    assert ownership.hears_foreigner == (owner is None)


async def test_an_owned_store_refuses_every_other_sender_after_a_restart_too(s):
    await offer(await ownership_of(s, s.b), "ours", s.b.store.id)
    ownership = await ownership_of(s, s.b)
    await offer(ownership, "theirs", s.b.store.id)
    assert await ownership.admit("theirs", s.b.store.id, None) is Admission.FOREIGN
    assert await ownership.admit(None, None, None) is Admission.FOREIGN
    assert await ownership.admit("ours", "another store", None) is Admission.NOT_YET
    assert await ownership.admit("ours", s.b.store.id, None) is Admission.OBEY
    assert ownership.hears_foreigner
    s.network.now += FOREIGNER_SECONDS
    assert not ownership.hears_foreigner


async def test_an_empty_folder_serves_nothing_once_the_controller_names_another_store(s):
    ownership = await ownership_of(s, s.b)
    await ownership.admit("ours", None, Greeting(time=0, stores={"b": "the real one"}))
    with pytest.raises(StoreError, match="dynrep bind b"):
        ownership.check_serving()
    await ownership.take_owner("ours")
    assert ownership.refusal is None


async def test_an_empty_catalog_cannot_overrule_a_peer(s):
    ownership = await ownership_of(s, s.b)
    ownership.hear_peer(Identity(site="a", store="store-a", catalog="ours", stores={"b": "the real one"}))
    await offer(ownership, "fresh", s.b.store.id)
    assert ownership.catalog is None
    assert "site a" in ownership.refusal
    assert await ownership.admit(None, None, None) is Admission.NOT_YET


async def test_a_stranger_cannot_stop_a_store_that_is_in_use(s):
    ownership = await ownership_of(s, s.a)
    await ownership.admit("theirs", None, Greeting(time=0, stores={"a": "their store"}))
    assert ownership.refusal is None


@pytest.mark.parametrize(("note", "cause"), [(b"{", "damaged"), (b'{"format": 99}', "newer dynrep")])
async def test_an_unreadable_note_is_never_taken_for_no_owner(s, note, cause):
    s.a.store.notes[NOTE] = note
    with pytest.raises(UsageError, match=cause):
        await ownership_of(s, s.a)


async def test_a_blank_store_with_nobody_to_ask_waits_for_contact(s):
    blank, used = await ownership_of(s, s.b), await ownership_of(s, s.a)
    await blank.note_silence()
    await used.note_silence()
    assert "this store is new" in blank.refusal
    assert used.refusal is None
    blank.hear_peer(Identity(site="a", store="store-a"))
    await blank.note_silence()
    assert blank.refusal is None
