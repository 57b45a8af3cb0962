from typing import Annotated

import typer

from controller.cli.options import ConfigOption


def command(
    config: ConfigOption,
    site: Annotated[str, typer.Option("--site", metavar="NAME", help="The site that this agent serves.")],
) -> None:
    """Run one site's agent: carry out commands on its store, and serve its objects."""
    from controller.agent.daemon import run_agent
    from controller.config.load import load_config
    from controller.process.lifetime import run_until_signal
    from controller.process.logs import start_logging

    loaded = load_config(config)
    start_logging(loaded.log)
    run_until_signal(run_agent(loaded, site))
