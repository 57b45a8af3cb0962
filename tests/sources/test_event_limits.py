import json

import pytest

from controller.sources.event_json import EventParser, RejectedError, is_too_long
from policies.events import Event

parse = EventParser(["us"]).parse


def message(**changes):
    return json.dumps({"time": 1, "object": "a", "site": "us", "size": 1} | changes).encode()


def nested(depth):
    return message(extra=0).replace(b"0}", b"[" * depth + b"]" * depth + b"}")


@pytest.mark.parametrize(
    ("within", "past", "reason"),
    [
        (message().ljust(65_536), message().ljust(65_537), "too_large"),
        (message(object="é" * 512), message(object="é" * 512 + "a"), "bad_name"),
        (message(object="a" * 1024), message(object="a" * 1025), "bad_name"),
        (message(version="v" * 256), message(version="v" * 257), "malformed"),
        (message(version=10**200), message(version=10**300), "malformed"),
        (message(size=2**50), message(size=2**50 + 1), "bad_number"),
        (message(time=1_709_553_600), message(time=1_709_553_600_000), "bad_number"),
        (nested(200), nested(201), "malformed"),
    ],
    ids=["bytes", "name", "ascii name", "version", "number version", "size", "milliseconds", "nesting"],
)
def test_limits(within, past, reason):
    assert parse(within).site == "us"
    with pytest.raises(RejectedError) as caught:
        parse(past)
    assert caught.value.reason == reason


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (None, "malformed"),
        (b"[" * 65_000, "malformed"),
        (message() + b"," + message(), "malformed"),
        (message(time="1709553600"), "malformed"),
        (message(time="20240304.120000"), "malformed"),
        (message(time=float("nan")), "bad_number"),
        (message(time=-1), "bad_number"),
        (message(size=-1), "bad_number"),
        (message(size=float("nan")), "bad_number"),
        (message(size=10**400), "bad_number"),
        (message(size=True), "malformed"),
        (message(object=7), "malformed"),
        (message(object="\ud800"), "malformed"),
        (message(object="a\0"), "bad_name"),
        (message(op="head"), "malformed"),
        (message(site="mars"), "unknown_site"),
    ],
    ids=range(16),
)
def test_rejected(bad, reason):
    with pytest.raises(RejectedError) as caught:
        parse(bad)
    assert caught.value.reason == reason


def test_what_a_message_may_leave_out_or_spell_otherwise():
    assert parse(message(time="1970-01-01T01:00:05+01:00", site=" US", size=4.0)) == Event(5, "a", "us", 4)
    assert parse(message(op="delete", size=None, version=3)) == Event(1, "a", "us", 0, "delete", "3")


def test_a_buckets_name_does_not_count_toward_a_keys_length():
    assert not is_too_long(f"{'b' * 63}/{'é' * 512}")
    assert is_too_long(f"b/{'é' * 512}k")
    assert is_too_long(f"{'b' * 64}/{'k' * 1000}")
