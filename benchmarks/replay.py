"""How fast `dynrep replay` is, and how much memory it needs."""

import gzip
import random
import tempfile
from itertools import accumulate
from pathlib import Path
from statistics import median

from benchmarks.measured import ROOT, Measured, Usage

REAL_TRACE = ROOT.parent / "shared" / "traces" / "cran-week.csv.gz"
SITES = ("us", "eu-west", "eu-central", "japan", "china", "latam", "india", "eu-north", "rest", "oceania")
RATES = (1, 1.1, 1.2, 1.5, 1.6, 2.1, 2.3, 2.7, 3.1, 4)  # Zuo, Tang, Lee and Cai's third set
BARE_PASS = "import csv, gzip, sys\nfor _ in csv.reader(gzip.open(sys.argv[1], 'rt', newline='')): pass"


def replay_vs_csv(rounds: int = 3) -> float:
    """CPU time of a whole `replay --policy zuo` over that of a bare `csv.reader` pass: the rounds' median."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        trace = REAL_TRACE if REAL_TRACE.exists() else write_trace(folder / "trace.csv.gz", 950_000, 14_000)
        ratios = []
        for _ in range(rounds):
            # A pass on each side, because a shared machine's speed drifts.
            before = Measured("-c", BARE_PASS, trace).finish()
            ours = _replay(folder, trace)
            after = Measured("-c", BARE_PASS, trace).finish()
            ratios.append(2 * ours.cpu_seconds / (before.cpu_seconds + after.cpu_seconds))
        return median(ratios)


def growth(events: int = 400_000, objects: int = 10_000, memory_mib: int = 32) -> dict[str, dict[str, float]]:
    """CPU time and peak memory with a small cap on the sort, as each dimension grows ten times."""
    shapes = {
        "base": (events, objects, 10),
        "events_x10": (10 * events, objects, 10),
        "objects_x10": (events, 10 * objects, 10),
        "sites_x10": (events, objects, 100),
    }
    figures = {}
    with tempfile.TemporaryDirectory() as name:
        for label, (count, names, sites) in shapes.items():
            trace = write_trace(Path(name) / "trace.csv", count, names, sites)
            usage = _replay(Path(name), trace, "--memory-mib", str(memory_mib), sites=sites)
            measured = {
                "file_mib": trace.stat().st_size / 2**20,
                "cpu_s": usage.cpu_seconds,
                "rss_mib": usage.peak_mib,
            }
            figures[label] = {key: round(value, 1) for key, value in measured.items()}
    return figures


def write_trace(path: Path, events: int, objects: int, sites: int = len(SITES)) -> Path:
    """A week of reads with Zipf-like popularity, in order of time."""
    draw, names = random.Random(1), list(storage_prices(sites))
    popularity = list(accumulate(1 / (rank + 20) for rank in range(objects)))
    traffic = list(accumulate(1 / (rank + 1) for rank in range(sites)))
    with gzip.open(path, "wt", 6) if path.suffix == ".gz" else path.open("w") as file:
        file.write("time,object,site,size\n")
        for number in range(events):
            (chosen,) = draw.choices(range(objects), cum_weights=popularity)
            (site,) = draw.choices(names, cum_weights=traffic)
            time, size_bytes = 1_700_000_000 + number * 604_800 // events, 1000 + chosen * 7919 % 2_000_000
            file.write(f"{time},package_{chosen},{site},{size_bytes}\n")
    return path


def storage_prices(sites: int) -> dict[str, float]:
    return {f"{SITES[n % 10]}{n // 10 or ''}": RATES[n % 10] for n in range(sites)}


def _replay(folder: Path, trace: Path, *flags: str, sites: int = len(SITES)) -> Usage:
    config = folder / "config.toml"
    storage = "".join(f"sites.{site}.storage = {rate}\n" for site, rate in storage_prices(sites).items())
    config.write_text(f'origin = "us"\nprices = {{ per_time = "second", transfer = 21600 }}\n{storage}')
    arguments = ("replay", trace, "-c", config, "--policy", "zuo", "--json", *flags)
    return Measured("-m", "controller", *arguments).finish()
