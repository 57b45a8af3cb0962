"""`dynrep leave`."""

import asyncio
import dataclasses
import logging
import sys
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.options import ConfigOption, JsonOption, YesOption, confirm, show


def command(
    target: Annotated[str, typer.Argument(metavar="SITE", help="The site whose store keeps the objects.")],
    config: ConfigOption,
    save_to: Annotated[
        Path,
        typer.Option(metavar="FOLDER", help="Where to keep objects and headers that a store cannot hold."),
    ],
    site: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="A site whose agent ran on this machine. Repeat for several; else all."
        ),
    ] = None,
    empty_trash: Annotated[bool, typer.Option("--empty-trash", help="Delete the trash for good.")] = False,
    yes: YesOption = False,
    as_json: JsonOption = False,
) -> None:
    """Stop using dynrep: check SITE's objects, and remove dynrep's own files. Drain the other sites first."""
    from controller.admin.leave.run import leave
    from controller.admin.leave.survey import Findings
    from controller.admin.leave.text import done_text, plan_text
    from controller.config import load_config
    from controller.config.site import find_site

    def agree(findings: dict[str, Findings]) -> None:
        print(plan_text(findings, folder), file=sys.stderr if as_json else sys.stdout, flush=True)
        if not yes:
            confirm("Do this? It cannot be undone.")

    loaded = load_config(config)
    logging.disable()  # a failure names its cause once
    folder = save_to.resolve()
    staying, _ = find_site(loaded.sites, target)
    sites = list(dict.fromkeys(find_site(loaded.sites, name)[0] for name in site or loaded.sites))
    findings = asyncio.run(leave(loaded, staying, sites, folder, empty_trash, agree))
    report = {"sites": {name: dataclasses.asdict(found) for name, found in findings.items()}}
    show(report, as_json, lambda _: done_text(findings))
