"""The demo on a terminal, as plain lines elsewhere, and its summary."""

import contextlib
import errno
from collections.abc import Callable, Iterator
from typing import NamedTuple

from rich import box
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from controller.demo.scene import STORAGE, TRANSFER
from controller.demo.scrape import Scrape
from offline_audit.report.figures import BASELINE_NAMES, ratio_text, saving_text, size_text

COMMANDS = ("create", "transfer", "drop")
LINE_SECONDS = 2.0
BAR_CELLS = 20


class Output(Console):
    def __init__(self) -> None:
        super().__init__(highlight=False, markup=False)

    def on_broken_pipe(self) -> None:
        """Rich would raise `SystemExit`, which tears through the event loop."""
        with contextlib.suppress(SystemExit):
            super().on_broken_pipe()
        raise BrokenPipeError(errno.EPIPE, "standard output is closed")


class Frame(NamedTuple):
    """Everything that is shown at one moment."""

    scrape: Scrape
    seconds: float
    duration: float
    requests: str


def _commands(scrape: Scrape) -> str:
    return ", ".join(f"{scrape.count('commands_total', command=name):,} {name}" for name in COMMANDS)


def _ratio(scrape: Scrape) -> str:
    if scrape.ratio is None:
        return "no window is audited yet"
    return f"{ratio_text(scrape.ratio)} times the optimum; the bound is {scrape.total('audit_bound'):g}"


def _ratio_style(scrape: Scrape) -> str:
    if scrape.ratio is None:
        return ""
    return "red" if scrape.total("audit_bound_exceeded") else "green"


def _facts(frame: Frame) -> Table:
    scrape = frame.scrape
    facts = Table.grid(padding=(0, 2))
    facts.add_column(style="bold")
    storage = scrape.total("cost_total", kind="storage")
    transfer = scrape.total("cost_total", kind="transfer")
    facts.add_row("Requests", frame.requests)
    facts.add_row("Commands", _commands(scrape))
    facts.add_row("Cost", f"{storage + transfer:,.2f}: {storage:,.2f} storage, {transfer:,.2f} transfer")
    facts.add_row("Audit ratio", Text(_ratio(scrape), _ratio_style(scrape)))
    title = "Saving"
    for name, words in BASELINE_NAMES.items():
        if (saving := scrape.saving(name)) is not None:
            amount = saving_text(saving)
            link = "as" if amount == "the same" else "than"
            facts.add_row(title, f"{amount} {link}: {words}")
            title = ""
    return facts


def _sites(scrape: Scrape, bars: bool) -> Table:
    table = Table("site", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for heading in ("break-even", "hits", "misses", "cost", "stored", "copies"):
        table.add_column(heading, justify="right", no_wrap=True)
    if bars:
        table.add_column("of all objects", width=BAR_CELLS)
    objects = max(scrape.count("objects"), 1)
    for site, price in STORAGE.items():
        copies = scrape.count("confirmed_copies", site=site)
        bar = ProgressBar(objects, copies, complete_style="cyan", finished_style="cyan")
        table.add_row(
            site,
            f"{TRANSFER / price:.1f} s",
            f"{scrape.count('hits_total', site=site):,}",
            f"{scrape.count('misses_total', site=site):,}",
            f"{scrape.total('cost_total', site=site):,.2f}",
            size_text(scrape.count("confirmed_stored_bytes", site=site)),
            str(copies),
            *([bar] if bars else []),
        )
    return table


def _screen(frame: Frame) -> RenderableType:
    clock = Table.grid(padding=(0, 2))
    bar = ProgressBar(frame.duration, frame.seconds, width=2 * BAR_CELLS)
    clock.add_row(bar, f"{frame.seconds:.0f} of {frame.duration:g} s", Text("Ctrl-C stops", "dim"))
    return Group("", clock, _sites(frame.scrape, bars=True), _facts(frame))


@contextlib.contextmanager
def watching(console: Console) -> Iterator[Callable[[Frame], None]]:
    """Yields the function that shows a frame."""
    if console.is_interactive:
        with Live(console=console, auto_refresh=False, transient=True) as live:
            yield lambda frame: live.update(_screen(frame), refresh=True)
        return
    due = LINE_SECONDS

    def write_line(frame: Frame) -> None:
        nonlocal due
        if frame.seconds >= due:
            due = (frame.seconds // LINE_SECONDS + 1) * LINE_SECONDS
            scrape = frame.scrape
            console.out(
                f"{frame.seconds:3.0f} s  {scrape.count('events_total'):,} events; {_commands(scrape)}; "
                f"cost {scrape.total('cost_total'):,.2f}; ratio {ratio_text(scrape.ratio)}"
            )

    yield write_line


def print_summary(console: Console, frame: Frame) -> None:
    console.print(f"\nSummary after {frame.seconds:.0f} s", style="bold")
    console.print(_sites(frame.scrape, bars=False), _facts(frame))
    console.print("\nThe workload and prices are made up. For your own saving, see `dynrep replay`.")
