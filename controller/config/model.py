"""The whole config. Attribute docstrings are the reference in `docs/configuration.md`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, SecretStr, model_validator

from controller.config.audit import AuditSection
from controller.config.pricing import Pricing, SitePrices
from controller.config.s3 import S3Section
from controller.config.section import ClientSection, ConfigPath, Count, NotNegative, Port, Positive, Section
from controller.config.site import AgentSection, HttpUrl, SiteSection
from controller.config.source import SourceSection
from policies.terms import Terms

KafkaName = Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,200}$")]
ExtensionName = Annotated[str, Field(pattern=r"^[A-Za-z]+$")]
ExtensionValue = Annotated[str, Field(pattern=r"^[ -~]+$")]
_TOKEN_SOURCES = ("oauth_token_file", "oauth_token_url", "msk_region")
# A missing section is validated as an empty one, so that its default paths start at the config too.
_EMPTY: Any = {}


class KafkaSection(ClientSection):
    bootstrap_servers: Annotated[str, Field(min_length=1)] = "127.0.0.1:9092"
    """Brokers as `host:port`, separated by commas."""
    topic: KafkaName = "dynrep-events"
    """The topic of access events."""
    group: KafkaName = "dynrep"
    """The consumer group. A dry run adds `-dry-run`, so it never takes partitions from a live one."""
    dead_letter_topic: KafkaName | None = None
    """Where rejected events go. The default is `topic` with `-dead` added."""
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] | None = None
    """How to log in: with `username` and `password`, or for OAUTHBEARER with a token."""
    oauth_token_file: ConfigPath | None = None
    """For OAUTHBEARER: a file that holds the token. It is read again at each login."""
    oauth_token_url: HttpUrl | None = None
    """For OAUTHBEARER: an endpoint that gives tokens to the client `username` with the secret `password`."""
    oauth_scope: str | None = None
    """The scope to ask that endpoint for."""
    oauth_extensions: dict[ExtensionName, ExtensionValue] = Field(default={})
    """SASL extensions to send with the token, such as Confluent Cloud's `logicalCluster`."""
    msk_region: Annotated[str, Field(pattern=r"^[a-z0-9-]+$")] | None = None
    """For OAUTHBEARER: log in to Amazon MSK in this region through IAM. Needs `tls` and the extra `msk`."""
    session_seconds: Positive = 8.0
    """How long a silent controller keeps its partitions."""
    stuck_transaction_seconds: Positive = 30.0
    """`/readyz` and `check` fail once a producer's open transaction has held back events for this long."""

    @model_validator(mode="after")
    def _check_login(self) -> Self:
        sources = [key for key in _TOKEN_SOURCES if getattr(self, key) is not None]
        if self.oauth_scope is not None and self.oauth_token_url is None:
            raise ValueError("oauth_scope is only for oauth_token_url")
        if self.sasl_mechanism != "OAUTHBEARER":
            if sources or self.oauth_extensions:
                key = sources[0] if sources else "oauth_extensions"
                raise ValueError(f'{key} needs sasl_mechanism = "OAUTHBEARER"')
            if (self.sasl_mechanism is None) != (self.username is None):
                raise ValueError("set sasl_mechanism and username together")
            return self
        if len(sources) != 1:
            raise ValueError(f"OAUTHBEARER needs exactly one of {', '.join(_TOKEN_SOURCES)}")
        if (self.oauth_token_url is None) != (self.username is None):
            raise ValueError("with OAUTHBEARER, set oauth_token_url and username (the client's id) together")
        if self.msk_region is not None and not self.uses_tls:
            raise ValueError("msk_region needs tls = true")
        return self

    @model_validator(mode="after")
    def _check_topics(self) -> Self:
        if self.dead_letter_topic == self.topic:
            raise ValueError("dead_letter_topic must differ from topic")
        return self

    @property
    def dead_letters(self) -> str:
        """The name of the dead-letter topic."""
        return f"{self.topic}-dead" if self.dead_letter_topic is None else self.dead_letter_topic


class MqttSection(ClientSection):
    host: Annotated[str, Field(min_length=1)] = "127.0.0.1"
    """The broker."""
    port: Port = 1883
    """Its port."""
    prefix: Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]+(/[A-Za-z0-9._-]+)*$")] = "dynrep"
    """The start of every topic."""
    max_message_bytes: Annotated[Count, Field(ge=16_000)] = 120_000
    """The most that dynrep puts in one MQTT message. Keep it under the broker's limit."""


class CatalogSection(Section):
    path: ConfigPath = Path("dynrep.db")
    """The SQLite file, unless `url` is set."""
    url: SecretStr | None = None
    """A `postgresql://` URL. Set it in the environment, or use `url_file`."""
    url_file: ConfigPath | None = None
    """A file that holds the URL."""
    cache_objects: Count = 100_000
    """How many objects a controller or the audit keeps in memory."""
    journal_days: Positive = 35.0
    """How long the journal is kept, which the audit and `replay --as-run` follow."""

    @property
    def shared(self) -> bool:
        """Whether the catalog is in PostgreSQL, where several controllers can use it."""
        return self.url is not None or self.url_file is not None


class RunSection(Section):
    lateness_seconds: NotNegative = 5.0
    """How long an event may take to reach Kafka. The idle clock trails by this, and drops wait for it."""
    max_future_seconds: Positive = 300.0
    """An event further ahead of the wall clock is rejected."""
    max_lag_seconds: Positive = 5.0
    """A partition that was last caught up longer ago is behind, and sends no command."""
    max_rejected: Count = 10_000
    """Stop when a stretch of a partition has this many more rejected events than accepted ones."""
    resend_seconds: Positive = 5.0
    """How long to wait for an acknowledgement, and the first pause after a failed command."""
    max_site_commands: Count = 500
    """Unacknowledged commands per site and controller. An eighth of each cap is kept for misses."""
    max_site_bytes: Count = 4 * 2**30
    """Bytes of unacknowledged transfers per site and controller. One larger object may travel alone."""
    max_drops_per_minute: Count | None = None
    """The most drops in any minute, shared among the controllers. Others wait their turn."""
    heal_after_seconds: Positive = 900.0
    """Once a site has been offline for this long, the copies that `min_copies` needs are made elsewhere."""
    stall_seconds: Positive = 60.0
    """`/healthz` fails once the control loop has made no progress for this long."""


class MetricsSection(Section):
    host: str = "127.0.0.1"
    """The address of `/metrics`, `/healthz` and `/readyz`."""
    port: Port = 9464
    """Their port."""


class LogSection(Section):
    format: Literal["text", "json"] = "text"
    """`json` writes one object per line."""
    level: Literal["debug", "info", "warning", "error"] = "info"
    """The least severe records to write. `debug` shows every command."""


class Config(Pricing):
    trash_seconds: NotNegative = 0.0
    """For how long the last copy of a deleted object is kept aside, for `dynrep undelete`."""
    sites: Annotated[dict[str, SiteSection], Field(min_length=1)]
    kafka: KafkaSection = _EMPTY
    mqtt: MqttSection = _EMPTY
    catalog: CatalogSection = _EMPTY
    run: RunSection = _EMPTY
    audit: AuditSection = _EMPTY
    metrics: MetricsSection = _EMPTY
    agent: AgentSection = _EMPTY
    s3: S3Section = _EMPTY
    source: SourceSection = _EMPTY
    log: LogSection = _EMPTY

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        self.source.check_sites(list(self.sites))
        return self

    def terms(self) -> Terms:
        return replace(super().terms(), served_remotely=self.source.format != "dynrep")

    def site_prices(self) -> dict[str, SitePrices]:
        return dict(self.sites)
