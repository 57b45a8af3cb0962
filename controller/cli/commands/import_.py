from typing import Annotated

import typer

from controller.cli.options import ConfigOption, JsonOption


def command(
    config: ConfigOption,
    site: Annotated[str, typer.Option("--site", metavar="NAME", help="The site whose store to list.")],
    prefix: Annotated[str, typer.Option(metavar="TEXT", help="Only names that start with this.")] = "",
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Count, but publish nothing.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Register what a site's store already holds. The policy may then move or drop those copies."""
    import msgspec

    from controller.agent.importing import import_store
    from controller.config.load import load_config
    from controller.errors import DynrepError
    from controller.process.lifetime import run_until_signal
    from controller.process.logs import start_logging

    loaded = load_config(config)
    start_logging(loaded.log)
    result = run_until_signal(import_store(loaded, site, prefix, dry_run))
    if result is None:
        raise DynrepError("stopped before the end; it is safe to import again")
    if as_json:
        print(msgspec.json.encode(result).decode())
        return
    verb = "Would import" if dry_run else "Imported"
    print(f"{verb} {result.objects:,} objects ({result.bytes:,} bytes) at {result.site}.")
    if result.objects and not dry_run:
        print("The agent now confirms each copy. `dynrep status` shows how far that has come.")
    if result.tracked:
        print(
            f"The agent tracked {result.tracked:,} of them already. If one of those was deleted, the import "
            "does not bring it back: use `dynrep undelete`."
        )
    if result.refused:
        print(f"Left out {result.refused:,} names; the warnings say why.")
