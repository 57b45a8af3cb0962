"""The `dynrep` command. Each module of `commands` is one subcommand, with a function `command`."""

import pkgutil
import sys
from importlib import import_module
from typing import Annotated

import typer

from controller.cli import commands
from controller.errors import DynrepError


def _show_version(wanted: bool) -> None:
    if wanted:
        print(import_module("importlib.metadata").version("dynrep"))
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Keep each object's copies where they cost least, and audit the bill against the optimum."""


def main() -> None:
    modules = {found.name.rstrip("_"): found.name for found in pkgutil.iter_modules(commands.__path__)}
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback()(_root)
    # Importing every subcommand would slow the start of each.
    for name in [word for word in sys.argv[1:2] if word in modules] or modules:
        app.command(name)(import_module(f"{commands.__name__}.{modules[name]}").command)
    try:
        app(prog_name="dynrep")
    except DynrepError as error:
        print(f"dynrep: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
