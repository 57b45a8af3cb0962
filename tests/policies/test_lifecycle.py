import pytest

from policies.events import Event
from policies.lifecycle import judge

# Each step is "op time site [version]" and its verdict. The clock is the latest time so far.
STORIES = {
    "read after delete, then after the tombstone": [
        ("write 1 us", "write"),
        ("delete 2 us", "delete"),
        ("read 102 us", "read_after_delete"),
        ("read 103 us", "first_read"),
    ],
    "late changes lose": [
        ("write 5 us", "write"),
        ("write 4 eu", "superseded"),
        ("delete 4 eu", "superseded"),
        ("delete 6 eu", "delete"),
        ("write 5.5 us", "superseded"),
        ("write 7 us", "write"),
    ],
    "a late write that is still the newest wins": [
        ("write 1 us", "write"),
        ("read 9 eu", "read"),
        ("write 5 eu", "write"),
    ],
    "a version is written once": [("write 1 us v1", "write"), ("write 2 us v1", "repeated")],
    "a repeat does not undo a change of the same instant": [
        ("write 1 us", "write"),
        ("delete 1 us", "delete"),
        ("write 1 eu", "write"),
        ("read 2 eu", "read"),
        ("delete 1 us", "repeated"),
        ("write 1 us", "repeated"),
    ],
    "a first read outranks an older delete but not an older write": [
        ("read 5 us", "first_read"),
        ("delete 4 us", "superseded"),
        ("write 4 eu", "write"),
    ],
}


@pytest.mark.parametrize("story", STORIES)
def test_verdicts(story):
    life, clock = None, 0
    for step, expected in STORIES[story]:
        op, time, site, *version = step.split()
        clock = max(clock, float(time))
        verdict, life = judge(life, Event(float(time), "a", site, 1, op, *version), clock, 100)
        assert verdict == expected, step
