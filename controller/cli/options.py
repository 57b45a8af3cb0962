"""Options that several subcommands share."""

from pathlib import Path
from typing import Annotated

import typer

ConfigOption = Annotated[Path, typer.Option("--config", "-c", metavar="FILE", help="The TOML config.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
