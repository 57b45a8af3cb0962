"""Generated workloads of different shapes over ten sites and a week, for the tests and the benchmark."""

from random import Random

from policies.events import Event

SITES = [f"s{index}" for index in range(10)]
HOUR, WEEK = 3600, 7 * 86400


def _poisson(random, gap, start=0.0, end=WEEK):
    while (start := start + random.expovariate(1 / gap)) < min(end, WEEK):
        yield start


def _gap(random):
    return HOUR * 10 ** random.uniform(-0.7, 2)


def spread(random):
    """Steady reads, evenly over the sites."""
    return [(time, random.choice(SITES), "read") for time in _poisson(random, _gap(random))]


def regional(random):
    """Each object is written at one site and nearly always read there."""
    own = random.choice(SITES)
    times = _poisson(random, _gap(random))
    return [(0, own, "write")] + [
        (t, own if random.random() < 0.97 else random.choice(SITES), "read") for t in times
    ]


def bursts(random):
    """A site reads a few times within minutes, then not for long."""
    sessions = [(time, random.choice(SITES)) for time in _poisson(random, 8 * HOUR)]
    return [(t, site, "read") for start, site in sessions for t in _poisson(random, 120, start, start + 600)]


def scheduled(random):
    """Two jobs, each reading at its own fixed interval."""
    jobs = [(site, random.choice([HOUR // 2, 2 * HOUR, 24 * HOUR])) for site in random.sample(SITES, 2)]
    return [(t, site, "read") for site, gap in jobs for t in range(random.randrange(gap), WEEK, gap)]


def fading(random):
    """Written anywhere, read much at first and ever less, and deleted after two days."""
    born = random.uniform(0, WEEK)
    ages = [HOUR * (random.paretovariate(0.8) - 1) for _ in range(int(10 ** random.uniform(0, 2.5)))]
    reads = [(born + age, random.choice(SITES), "read") for age in ages if age < 48 * HOUR]
    return [(born, random.choice(SITES), "write"), *reads, (born + 48 * HOUR, SITES[0], "delete")]


def roaming(random):
    """The one site that reads changes every eight hours."""
    shifts = random.sample(SITES, 3)
    return [(t, shifts[int(t // (8 * HOUR)) % 3], "read") for t in _poisson(random, _gap(random))]


SHAPES = {shape.__name__: shape for shape in (spread, regional, bursts, scheduled, fading, roaming)}


def generate(shape, objects, seed=0):
    random = Random(seed)
    events = [
        Event(time, f"o{number}", site, 2**30, op)
        for number in range(objects)
        for time, site, op in SHAPES[shape](random)
        if time < WEEK
    ]
    return sorted(events, key=lambda event: event.time)
