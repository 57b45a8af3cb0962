"""How the messages of the topic are read."""

from typing import Literal

from controller.config.section import Section


class SourceSection(Section):
    format: Literal["dynrep"] = "dynrep"
    """What the topic's messages are."""

    def check_sites(self, sites: list[str]) -> None:
        """Raises `ValueError` if a key names a site that is not in `sites`."""
