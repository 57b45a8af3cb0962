"""The four plots of section 6. Needs the extra `paper`."""

from itertools import cycle
from textwrap import shorten
from typing import IO

from matplotlib.figure import Figure

from offline_audit.paper import RATE_SETS
from offline_audit.paper.experiment import TRANSFERS, Curves


def draw(number: int, curves: Curves, source: str, file: IO[bytes]) -> None:
    """Write rate set `number`, counted from 1, as a PNG."""
    figure = Figure(figsize=(6.4, 4.2), dpi=100, layout="constrained")
    axes = figure.subplots()
    for (policy, ratios), marker in zip(curves.items(), cycle("os^Dvx"), strict=False):
        axes.plot(TRANSFERS, ratios, marker=marker, markersize=3, linewidth=1.2, label=policy)
    figure.suptitle(f"Set {number}: storage rates {', '.join(f'{rate:g}' for rate in RATE_SETS[number - 1])}")
    axes.set_title(shorten(source, 90), fontsize=9, parse_math=False)
    axes.set(xlabel="Transfer cost", ylabel="Cost / optimum")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(file, format="png", metadata={"Software": None})
