"""Generated workloads of large objects that are read in ranges, for the tests and the benchmark."""

from random import Random

from policies.events import Event

MIB = 2**20
GIB = 2**30
DAY = 86400
PART_BYTES = 8 * MIB  # as boto3 splits a download


def download(start, name, site, size):
    """One download, split into parts that arrive a tenth of a second apart."""
    return [
        Event(start + number / 10, name, site, size, sent=min(PART_BYTES, size - offset))
        for number, offset in enumerate(range(0, size, PART_BYTES))
    ]


def _arrivals(random, gap_seconds, days):
    time = random.expovariate(1 / gap_seconds)
    while time < days * DAY:
        yield time
        time += random.expovariate(1 / gap_seconds)


def small_ranges(random, name, sites):
    """A 10 GiB object is queried a few MiB at a time. One in ten is also scanned daily from one site."""
    size = 10 * GIB
    events = [
        Event(time, name, random.choice(sites), size, sent=random.randint(1, 8) * MIB)
        for time in _arrivals(random, 5 * DAY, 180)
    ]
    if random.random() < 0.1:
        site = random.choice(sites[1:])
        events += [Event(time, name, site, size, sent=GIB) for time in _arrivals(random, DAY / 5, 180)]
    return [Event(0, name, sites[0], size, "write"), *events]


def split_downloads(random, name, sites):
    """A 200 MiB object is downloaded in parts: most of them once or twice, and a few every other day."""
    size = 200 * MIB
    gap_seconds = random.choices([2 * DAY, 120 * DAY], [1, 19])[0]
    events = [Event(0, name, sites[0], size, "write")]
    for time in _arrivals(random, gap_seconds, 180):
        events += download(time, name, random.choice(sites), size)
    return events


RANGED_SHAPES = {shape.__name__: shape for shape in (small_ranges, split_downloads)}


def generate_ranged(shape, sites, objects, seed=0):
    """Half a year of reads. Every object is written at the first of `sites`."""
    random = Random(seed)
    events = [
        event for number in range(objects) for event in RANGED_SHAPES[shape](random, f"o{number}", sites)
    ]
    return sorted(events, key=lambda event: event.time)
