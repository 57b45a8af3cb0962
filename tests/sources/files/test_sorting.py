import random
import tracemalloc

import pytest

from controller.replay.sorting import Sorter
from policies.events import Event


@pytest.mark.parametrize("memory_bytes", [1, 100_000, 10**9])
def test_equal_times_keep_their_order_in_memory_and_on_disk(memory_bytes):
    draw = random.Random(1)
    events = [Event(float(draw.randrange(50)), f"o{number}", "us", number) for number in range(3000)]
    with Sorter(Event, memory_bytes) as sorter:
        for start in range(0, 2900, 100):
            sorter.extend(events[start : start + 100])
        for event in events[2900:]:
            sorter.add(event)
        assert (sorter.count, sorter.span()) == (3000, (0, 49))
        assert list(sorter) == list(sorter) == sorted(events, key=lambda event: event.time)


def test_it_holds_about_its_cap():
    cap_bytes = 2_000_000
    tracemalloc.start()
    try:
        with Sorter(Event, cap_bytes) as sorter:
            for number in range(40_000):  # five times the cap
                sorter.add(Event(float(number % 977), f"object-{number}", "us", 1000 + number))
            assert sum(1 for _ in sorter) == 40_000
        assert tracemalloc.get_traced_memory()[1] < 1.25 * cap_bytes
    finally:
        tracemalloc.stop()
