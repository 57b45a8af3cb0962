"""The keys that agents read."""

from typing import Annotated

from pydantic import Field, SecretStr

from controller.config.pricing import SitePrices
from controller.config.section import ConfigPath, Count, NotNegative, Port, Positive, Section


class SiteSection(SitePrices):
    store: ConfigPath | None = None
    """The folder that holds the site's objects."""
    url: Annotated[str, Field(pattern=r"^https?://[^/@\s?#]+(/[^\s?#]*)?$")] | None = None
    """Where other agents reach this site's agent."""


class AgentSection(Section):
    token: SecretStr | None = None
    """The secret that agents show each other. Set it in the environment, or use `token_file`."""
    token_file: ConfigPath | None = None
    """A file that holds the token."""
    host: str = "127.0.0.1"
    """The address to listen on."""
    port: Port | None = None
    """The port to listen on. The default is the one in the site's `url`."""
    cert_file: ConfigPath | None = None
    """A certificate, to serve over TLS."""
    key_file: ConfigPath | None = None
    """Its key, unless `cert_file` holds that too."""
    ca_file: ConfigPath | None = None
    """The authorities to trust for other agents, in place of the system's."""
    workers: Count = 8
    """How many commands run at once."""
    peer_timeout_seconds: Positive = 15.0
    """How long another agent may stay silent before a command fails."""
    repair_after_seconds: NotNegative = 30.0
    """How long a copy that changed waits for its write event before it is set aside and made again."""
