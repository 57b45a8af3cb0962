"""Which sites a controller commands, by the statuses that it hears."""

import pytest

from controller.config.model import RunSection
from controller.core.bindings import Bindings
from controller.core.ports import Changes, SitePast, View
from controller.core.sites import Site
from controller.core.standing import Trouble
from controller.core.state import Controls, PartitionRecord
from controller.wire import FORMAT, SILENCE_SECONDS, STATUS_SECONDS, Acks, Status


class Listener:
    """The bindings of the catalog "ours", which has sent marks up to 100."""

    def __init__(self, stores, has_answered=False, confirmed_copies=0):
        self.view = View("ours", Controls(stores=stores), False, 1, 0.0, None, 0)
        self.sites = {site: Site(RunSection()) for site in "ab"}
        self.past = SitePast(100, has_answered, confirmed_copies)
        self.bindings = Bindings(self, self.view, self.sites)
        self.wall = 1000.0

    def site_past(self, site):
        return self.past

    def answered_mark(self, store):
        return 90

    def objects(self, names):
        return []

    def hear(self, site, **fields):
        """By default, a status of the site's own store."""
        own = {"online": True, "store": f"store-{site}", "catalog": "ours", "tick": 1.0}
        self.bindings.hear(site, Status(FORMAT, **own | fields))
        return self.wait(0)

    def wait(self, seconds):
        self.wall += seconds
        changes = Changes()
        self.bindings.step(self.view, self.wall, changes)
        return changes

    def online(self):
        return [name for name, site in self.sites.items() if site.online]


@pytest.fixture
def bound():
    return Listener({"a": "store-a", "b": "store-b"})


def test_a_bound_site_is_online_from_its_status_until_it_falls_silent(bound):
    bound.hear("a")
    assert bound.online() == ["a"]
    bound.wait(SILENCE_SECONDS)
    assert bound.online() == []


@pytest.mark.parametrize(
    ("stranger", "trouble"),
    [
        ({"store": "other"}, Trouble.WRONG_STORE),
        ({"catalog": "theirs"}, Trouble.OTHER_OWNER),
        ({"behind": True}, Trouble.SITE_BEHIND),
    ],
    ids=["another store", "a clone with another owner", "an outdated clone"],
)
def test_a_stranger_is_trouble_only_while_the_sites_own_agent_is_away(bound, stranger, trouble):
    bound.hear("a")
    bound.hear("a", **stranger)
    if "behind" not in stranger:  # such a clone's last will looks like the site's own
        bound.hear("a", online=False, tick=None, **stranger)
    assert bound.online() == ["a"]
    assert bound.bindings.troubles == {}

    bound.hear("a", online=False, tick=None)
    bound.hear("a", **stranger)
    assert bound.online() == []
    assert bound.bindings.troubles == {"a": trouble}


def test_only_the_own_stores_acks_count(bound):
    senders = [("ours", "store-a"), ("ours", "other"), ("theirs", "store-a"), (None, None)]
    accepted = [bound.bindings.accepts("a", Acks(FORMAT, [], *sender), 0.0) for sender in senders]
    assert accepted == [True, False, False, False]


def test_one_mark_that_the_catalog_lacks_stops_all_commands_for_good(bound):
    bound.hear("b", mark=100)
    assert bound.bindings.envelope("b", PartitionRecord(""), bound.wall, Changes())
    bound.hear("a", mark=101)
    bound.hear("a", mark=100)
    assert bound.online() == []
    assert bound.bindings.needs_recovery
    assert not bound.bindings.envelope("b", PartitionRecord(""), bound.wall, Changes())


@pytest.mark.parametrize(
    ("past", "used", "trouble"),
    [
        ({}, False, None),
        ({"has_answered": True, "confirmed_copies": 3}, True, None),
        ({}, True, Trouble.OTHER_OWNER),
        ({"has_answered": True, "confirmed_copies": 3}, False, Trouble.WRONG_STORE),
    ],
    ids=["both new", "an upgrade", "a new catalog", "an empty store"],
)
def test_a_store_with_no_owner_is_offered_the_catalog_if_their_pasts_fit(past, used, trouble):
    listener = Listener({}, **past)
    changes = listener.hear("a", catalog=None, used=used)
    assert any(greeting.offer == "store-a" for _, greeting in changes.greetings) == (trouble is None)
    assert listener.bindings.troubles.get("a") == trouble
    assert changes.bound == {}


def test_a_store_that_has_accepted_is_not_commanded_until_that_is_committed():
    listener = Listener({})
    assert listener.hear("a").bound == {"a": "store-a"}
    assert "a" not in listener.online()


def test_a_site_is_not_commanded_or_believed_while_two_agents_speak_for_its_store(bound):
    acks = Acks(FORMAT, [], "ours", "store-a")
    for started in ("own", "clone", "own", "clone", "own"):
        bound.hear("a", started=started)
    assert bound.bindings.troubles == {"a": Trouble.TWO_AGENTS}
    assert bound.online() == []
    assert not bound.bindings.accepts("a", acks, bound.wall)

    bound.wait(3 * STATUS_SECONDS)
    bound.hear("a", started="own")
    assert bound.online() == ["a"]
    assert bound.bindings.accepts("a", acks, bound.wall)


def test_an_agent_that_keeps_reconnecting_is_one_agent(bound):
    for started in ("first", "second", "third", "fourth", "fifth"):
        bound.hear("a", started=started)
    assert bound.online() == ["a"]
