"""The keys of the audit."""

from typing import Annotated

from pydantic import Field, field_validator

from controller.config.section import ConfigPath, Port, Positive, Section
from policies.registry import policy_class


class AuditSection(Section):
    enabled: bool = True
    """Whether `run` starts the audit."""
    window_seconds: Annotated[Positive, Field(ge=0.1)] = 3600.0
    """The length of a window, in event time."""
    interval_seconds: Positive = 10.0
    """How often the audit looks for closed windows."""
    path: ConfigPath | None = None
    """The audit's SQLite file; by default beside the catalog's. With PostgreSQL it uses that database."""
    history_days: Annotated[Positive, Field(ge=8)] = 400.0
    """How long windows are kept."""
    metrics_port: Port = 9465
    """Where `dynrep audit` serves its metrics when it runs alone."""
    shadow: tuple[str, ...] = ("home",)
    """Policies whose cost on the same events the audit works out. They place nothing."""

    @field_validator("shadow", mode="before")
    @classmethod
    def _split(cls, names: object) -> object:
        # An environment variable gives them separated by commas.
        return names.replace(",", " ").split() if isinstance(names, str) else names

    @field_validator("shadow")
    @classmethod
    def _known_policies(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        for name in names:
            try:
                policy_class(name)
            except LookupError as error:
                raise ValueError(str(error)) from None
        return tuple(dict.fromkeys(names))
