"""Runs a benchmark that has parts of its own, under `make bench` or by itself."""

import argparse
import json

from benchmarks.rig import Rig


def measure_parts(rig, parts):
    """Each part takes the rig and returns its headline figures."""
    headline = {}
    for part in parts:
        headline |= part(rig)
    return headline


def run_named_parts(description, parts):
    """Measure those of `parts` that the command line names."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"by default all of {', '.join(parts)}")
    names = parser.parse_args().parts or list(parts)
    if unknown := [name for name in names if name not in parts]:
        parser.error(f"unknown part {unknown[0]}")
    with Rig() as rig:
        print(json.dumps(measure_parts(rig, [parts[name] for name in names])))
