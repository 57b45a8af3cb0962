"""A small config and seeded events for it."""

import json
import random

from policies.events import Event

RATES = {"us": 1, "eu": 2, "edge": 5}
TRANSFER = 60
CONFIG = (
    f'origin = "us"\n[prices]\nper_size = "byte"\nper_time = "second"\ntransfer = {TRANSFER}\n'
    + "".join(f"[sites.{site}]\nstorage = {rate}\n" for site, rate in RATES.items())
)
START = 1_700_000_000


def mixed_events(count, seed=1, objects=30):
    """Mostly reads, in order of time, with ties and empty objects."""
    draw, now, events = random.Random(seed), START, []
    for _ in range(count):
        now += draw.choice([0, 0, 1, 2, 4.5])
        number = min(draw.randrange(objects), draw.randrange(objects))
        op = draw.choices(["read", "write", "delete", "import"], [90, 7, 1, 2])[0]
        events.append(Event(float(now), f"o{number}", draw.choice(list(RATES)), 100 * (number % 7), op))
    return events


def as_csv(events):
    rows = (f"{e.time},{e.object},{e.site},{e.size},{e.op}\n" for e in events)
    return "time,object,site,size,op\n" + "".join(rows)


def replay_json(dynrep, *args, **options):
    done = dynrep.run("replay", *args, "--config", "c.toml", "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)
