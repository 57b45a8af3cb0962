"""`dynrep init`."""

from pathlib import Path

from controller.admin.starter import write_starter
from controller.cli.options import ConfigOption, JsonOption, show


def command(config: ConfigOption = Path("dynrep.toml"), as_json: JsonOption = False) -> None:
    """Write a commented config. Never replaces a file."""
    write_starter(config)
    advice = f"Wrote {config}. Put in your sites and prices, then run `dynrep check --config {config}`."
    show({"config": str(config)}, as_json, lambda _: advice)
