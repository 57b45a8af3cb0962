"""`dynrep verify`."""

import asyncio
from typing import Annotated

import typer

from controller.cli.options import ConfigOption, JsonOption, show


def command(
    config: ConfigOption,
    site: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Repeat for several; else all.")
    ] = None,
    rehash: Annotated[bool, typer.Option("--rehash", help="Read every byte, to find silent damage.")] = False,
    repair: Annotated[bool, typer.Option("--repair", help="Have bad copies made again.")] = False,
    max_percent: Annotated[
        float,
        typer.Option(min=0, max=100, metavar="N", help="Repair nothing if more of a site's copies differ."),
    ] = 10,
    as_json: JsonOption = False,
) -> None:
    """Compare the catalog with what the stores hold. Exits 0 only if nothing is wrong."""
    from controller.admin.verify.run import verify
    from controller.admin.verify.text import verify_text
    from controller.config import load_config
    from controller.config.site import find_site

    loaded = load_config(config)
    sites = list(dict.fromkeys(find_site(loaded.sites, name)[0] for name in site)) if site else None
    report = asyncio.run(verify(loaded, sites, rehash, repair, max_percent))
    show(report, as_json, verify_text)
    raise typer.Exit(0 if report["ok"] else 1)
