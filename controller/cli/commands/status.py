"""`dynrep status`."""

from controller.admin.status import read_status, status_text
from controller.cli.options import ConfigOption, JsonOption, show
from controller.config import load_config


def command(config: ConfigOption, as_json: JsonOption = False) -> None:
    """Show partitions, lag, sites, pending commands, spend and the ratio to the optimum."""
    show(read_status(load_config(config)), as_json, status_text)
