"""What `verify` makes of one site's listing. The object's current version is confirmed at site a."""

import pytest

from controller.admin.verify.comparison import compare
from controller.agent.protocol import Listed
from controller.core.state import Doubt, Holding, ObjectRecord, Version

CURRENT = Version("v2", "a", 3, 20.0, written=True, checksum="new")
OLD = Version("v1", "b", 3, 10.0, written=False, checksum="old")
LISTED_SINCE = 100.0


def held(confirmed_at=50.0, old=None):
    return Holding("held", "miss", old, confirmed_at)


def listed(version, **fields):
    known = {"version": version.id, "checksum": version.checksum, "written_at": version.written_at}
    return Listed(name="x", size=version.size, **known | fields)


@pytest.mark.parametrize(
    ("holding", "line", "expected"),
    [
        (held(), listed(CURRENT), []),
        (held(), None, [("missing", Doubt("x", "b"))]),
        (held(confirmed_at=LISTED_SINCE + 1), None, []),
        (held(), listed(CURRENT, rehashed="damaged"), [("changed", Doubt("x", "b"))]),
        (held(), Listed(name="x", problem="denied"), [("unreadable", Doubt("x", "b"))]),
        (held(old=OLD), listed(OLD), [("outdated", None)]),
        (None, listed(CURRENT), [("found", Doubt("x", "b", ("v2", "new")))]),
        (None, listed(OLD), [("stray", Doubt("x", "b", old=OLD))]),
        (None, Listed(name="x", size=3), [("stray", None)]),
    ],
)
def test_each_kind_of_difference_and_its_repair(holding, line, expected):
    holdings = {"a": held()} if holding is None else {"a": held(), "b": holding}
    record = ObjectRecord(version=CURRENT, holdings=holdings)
    differences = compare("x", record, {"a": listed(CURRENT), "b": line}, LISTED_SINCE)
    assert [(difference.kind, difference.repair) for difference in differences] == expected
