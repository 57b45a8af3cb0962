"""The quick reading of plain events agrees with the full one."""

import json

from hypothesis import given
from hypothesis import strategies as st

from controller.sources.event_json import EventParser, RejectedError

PARSER = EventParser(["us", "EU"])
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
