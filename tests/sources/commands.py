"""Runs a subcommand inside the test's process, which saves half a second for each."""

from importlib import import_module
from unittest.mock import patch

import typer
from typer.testing import CliRunner


def run(name, *arguments):
    app = typer.Typer()
    app.command()(import_module(f"controller.cli.commands.{name}").command)
    # A command owns its process, and these would outlast it here.
    with (
        patch("signal.signal"),
        patch("gc.set_threshold"),
        patch("controller.cli.trace_options.start_logging"),
    ):
        return CliRunner().invoke(app, arguments)
