"""`dynrep recover`."""

import asyncio
import dataclasses
import logging
import sys
from typing import Annotated

import typer

from controller.cli.options import ConfigOption, JsonOption, YesOption, confirm, show


def command(
    config: ConfigOption,
    yes: YesOption = False,
    without: Annotated[
        list[str] | None, typer.Option(metavar="SITE", help="Leave out a site that is gone for good.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Build a new catalog from the running agents. Stop the controllers first."""
    from controller.admin.recover.run import Found, recover
    from controller.admin.recover.text import done_text, found_text
    from controller.config import load_config
    from controller.config.site import find_site

    def agree(found: Found) -> None:
        print(found_text(found), file=sys.stderr if as_json else sys.stdout, flush=True)
        if not yes:
            confirm("Replace the catalog with this, and make these sites obey it?")

    loaded = load_config(config)
    logging.disable()  # a failure names its cause once
    left_out = list(dict.fromkeys(find_site(loaded.sites, name)[0] for name in without or []))
    found = asyncio.run(recover(loaded, left_out, agree))
    show(dataclasses.asdict(found), as_json, lambda _: done_text(found))
