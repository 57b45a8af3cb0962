"""Prints the made-up trace.csv: a year of data sets that are written once and read less as they age."""

import random
from datetime import UTC, datetime, timedelta

START = datetime(2025, 1, 1, tzinfo=UTC)
DAYS = 365
SITES = {"us": 5, "eu": 3, "latam": 2}  # and their share of the reads


def main() -> None:
    draw, rows = random.Random(1), []
    for number in range(25):
        name, size_bytes = f"datasets/{number:02}.tar", int(draw.lognormvariate(26, 0.7))
        written = draw.uniform(0, DAYS - 60)
        rows.append((written, name, "us", size_bytes, "write"))
        for _ in range(int(draw.lognormvariate(3.5, 0.9))):
            (site,) = draw.choices(list(SITES), list(SITES.values()))
            rows.append((written + draw.expovariate(1 / 25), name, site, size_bytes, "read"))
    print("time,object,site,size,op")
    for day, *cells in sorted(rows):
        if day < DAYS:
            print(f"{START + timedelta(days=day):%Y-%m-%dT%H:%M:%SZ}", *cells, sep=",")


if __name__ == "__main__":
    main()
