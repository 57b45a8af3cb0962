"""The judge of reads refuses each kind of wrong answer, and allows what docs/endpoint.md does."""

import time

import pytest

from tests.faults.history import Change, History, Read
from tests.faults.outages import AFTERMATH_SECONDS, Outages

EVERY_SITE = frozenset("abc")
ONCE = [Change("a", b"1")]
OVERWRITTEN = [*ONCE, Change("b", b"2")]
DELETED = [*ONCE, Change("b", None)]
WRITTEN_AGAIN = [*DELETED, Change("a", b"3")]
PUT_IN_DOUBT = [*OVERWRITTEN, Change("c", b"3", acknowledged=False)]
DELETE_IN_DOUBT = [*OVERWRITTEN, Change("c", None, acknowledged=False)]
DOUBT_OVERTAKEN = [*PUT_IN_DOUBT, Change("a", b"4")]


@pytest.mark.parametrize(
    ("changes", "read"),
    [
        (OVERWRITTEN, Read("c", b"2")),
        (DELETED, Read("c", None)),
        (PUT_IN_DOUBT, Read("c", b"2")),
        (PUT_IN_DOUBT, Read("a", b"3")),
        (DELETE_IN_DOUBT, Read("b", None)),
        (OVERWRITTEN, Read("a", b"1", in_own_store=True)),
        (DELETED, Read("c", b"1", in_own_store=True)),
        (OVERWRITTEN, Read("c", b"1", silent_sites=frozenset("b"))),
        (WRITTEN_AGAIN, Read("b", None, silent_sites=frozenset("a"))),
    ],
)
def test_a_documented_answer_is_allowed(changes, read):
    assert History(changes).fault_in(read) is None


@pytest.mark.parametrize(
    ("changes", "read", "fault"),
    [
        (ONCE, Read("a", b"other", True, EVERY_SITE), "never written"),
        (ONCE, Read("a", b"", True, EVERY_SITE), "never written"),
        (OVERWRITTEN, Read("c", None, True, EVERY_SITE), "never deleted"),
        (OVERWRITTEN, Read("b", b"1", True, EVERY_SITE), "this site acknowledged"),
        (DELETED, Read("b", b"1", True, EVERY_SITE), "this site acknowledged"),
        (PUT_IN_DOUBT, Read("b", b"1", True, EVERY_SITE), "this site acknowledged"),
        (WRITTEN_AGAIN, Read("a", None, True, EVERY_SITE), "404 of a live object"),
        (WRITTEN_AGAIN, Read("b", None), "404 of a live object"),
        (WRITTEN_AGAIN, Read("c", None, in_own_store=True), "404 of a live object"),
        (OVERWRITTEN, Read("c", b"1"), "no such copy"),
        (OVERWRITTEN, Read("c", b"1", silent_sites=frozenset("a")), "no such copy"),
        (DELETED, Read("c", b"1"), "no such copy"),
        (DOUBT_OVERTAKEN, Read("b", b"3"), "no such copy"),
    ],
)
def test_any_other_answer_is_wrong(changes, read, fault):
    assert fault in History(changes).fault_in(read)


@pytest.mark.parametrize(
    ("changes", "found", "right"),
    [
        (OVERWRITTEN, [b"2", b"2", b"2"], True),
        (DELETED, [None, None, None], True),
        (PUT_IN_DOUBT, [b"2", b"2", b"2"], True),
        (PUT_IN_DOUBT, [b"3", b"3", b"3"], True),
        (DELETE_IN_DOUBT, [None, None, None], True),
        (OVERWRITTEN, [b"1", b"1", b"1"], False),
        (OVERWRITTEN, [b"1", b"2", b"2"], False),
        (OVERWRITTEN, [b"2", b"2", None], False),
        (DELETED, [b"1", b"1", b"1"], False),
        (WRITTEN_AGAIN, [None, None, None], False),
        (PUT_IN_DOUBT, [b"2", b"2", b"3"], False),
        (DELETE_IN_DOUBT, [b"2", None, None], False),
        (DOUBT_OVERTAKEN, [b"3", b"3", b"3"], False),
    ],
)
def test_at_rest_every_site_gives_the_same_last_change(changes, found, right):
    fault = History(changes).fault_in_final(dict(zip("abc", found, strict=True)))
    assert (fault is None) == right


def test_an_outage_excuses_only_the_reads_that_it_overlaps():
    outages = Outages()
    before = time.monotonic()
    ended = outages.begin("a")
    outages.begin("b")
    ended.end()
    later = ended.ended_at + AFTERMATH_SECONDS + 1
    assert outages.sites_down(before - 2, before - 1) == set()
    assert outages.sites_down(before, later) == {"a", "b"}
    assert outages.sites_down(later, later + 1) == {"b"}
