"""The quick reading of plain events agrees with the full one."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.sources.event_json import MAX_EVENT_BYTES, EventParser, RejectedError

PARSER = EventParser(["us", "EU"])
USUAL = b'{"time":1,"object":"a","site":"us","size":5}'
NUMBERS = st.sampled_from([0, -0.0, -1, 1e11, 2**50, 2**50 + 1, 2**64, 4.0, True, None, "1"]) | st.floats()
FIELDS = st.fixed_dictionaries(
    {
        "time": st.floats(0, 2e9) | st.integers(0, 2**31) | NUMBERS,
        "object": st.text(max_size=4)
        | st.sampled_from(["a\0", "\ud800", "😀" * 256, "😀" * 257, "a" * 1025]),
        "site": st.sampled_from(["us", "EU", "eu", " us", "mars"]),
        "size": st.integers(0, 10**6) | NUMBERS,
    },
    optional={
        "op": st.sampled_from(["read", "delete", "READ", "replay_delete", None]),
        "version": st.sampled_from([None, "", "v", "a\0", "v" * 257, 7]),
        "sent": st.integers(0, 10**6) | NUMBERS,
        "served_by": st.sampled_from([None, "", "us", "eu", "mars"]),
        "via": st.sampled_from([None, "agent", "log", "post"]),
    },
)


def outcome(parse, message):
    try:
        return parse(message)
    except RejectedError as error:
        return error.reason


@given(FIELDS, st.booleans(), st.sampled_from([b"}", b"} x", b',"size":1}', b',"site":"\xff"}', b",}"]))
def test_both_give_the_same_event_or_reason(fields, escaped, end):
    message = json.dumps(fields, ensure_ascii=escaped).encode(errors="surrogatepass")
    for candidate in message, message[:-1] + end:
        assert outcome(PARSER.parse, candidate) == outcome(PARSER.parse_any, candidate)
        if (together := PARSER.parse_usual([USUAL, candidate])) is not None:
            assert together == [PARSER.parse_any(USUAL), PARSER.parse_any(candidate)]


def test_usual_messages_are_parsed_together():
    write = b'{"time":2.5,"object":"b","site":"EU","size":1,"op":"write","version":"v","via":"agent"}'
    assert PARSER.parse_usual([USUAL, write]) == [PARSER.parse_any(USUAL), PARSER.parse_any(write)]


@pytest.mark.parametrize(
    "other",
    [
        None,
        b"",
        USUAL + b" " * MAX_EVENT_BYTES,
        USUAL + USUAL,
        USUAL.replace(b'"a"', b'"a\\u0000"'),
        USUAL.replace(b'"us"', b'"eu"'),
        USUAL.replace(b"}", b',"held_at":"us"}'),
        USUAL.replace(b"}", b',"other":1}'),
    ],
    ids=["no value", "empty", "too long", "two", "NUL", "site in other case", "held_at", "unknown key"],
)
def test_one_unusual_message_leaves_all_to_be_parsed_singly(other):
    assert PARSER.parse_usual([USUAL, other]) is None
