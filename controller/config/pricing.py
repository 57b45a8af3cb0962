"""The keys that a bill depends on. `replay` needs no others."""

import re
from typing import Literal, Self

from pydantic import field_validator, model_validator

from controller.config.section import NotNegative, Positive, Section
from policies.prices import Prices
from policies.registry import policy_names
from policies.terms import WEEK_SECONDS, Terms

UNIT_BYTES = {"GiB": 2.0**30, "GB": 1e9, "byte": 1.0}
UNIT_SECONDS = {"month": 730 * 3600.0, "day": 86400.0, "hour": 3600.0, "second": 1.0}
# Site names go into MQTT topics, URLs and metric labels.
SITE_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")


class PricesSection(Section):
    per_size: Literal["GiB", "GB", "byte"] = "GiB"
    """The size that prices refer to."""
    per_time: Literal["month", "day", "hour", "second"] = "month"
    """The time that storage prices refer to. A month is 730 hours."""
    transfer: Positive
    """The price of moving `per_size` between two sites."""


class SitePrices(Section):
    storage: Positive
    """The price of keeping `per_size` for `per_time`."""


class Pricing(Section):
    policy: str = "zuo"
    """The policy that `run` follows."""
    origin: str
    """Where an object first seen in a read is stored."""
    tombstone_seconds: NotNegative = WEEK_SECONDS
    """For how long after a delete reads and older writes of the object are ignored."""
    prices: PricesSection

    def site_prices(self) -> dict[str, SitePrices]:
        raise NotImplementedError

    @field_validator("policy")
    @classmethod
    def _known_policy(cls, name: str) -> str:
        if name not in policy_names():
            raise ValueError(f"unknown policy {name!r}; choose from {', '.join(policy_names())}")
        return name

    @model_validator(mode="after")
    def _check_sites(self) -> Self:
        names: dict[str, str] = {}
        for site in self.site_prices():
            if not SITE_NAME.fullmatch(site):
                raise ValueError(f"sites: {site!r} must be up to 64 letters, digits, '_', '.' and '-'")
            if (twin := names.setdefault(site.lower(), site)) != site:
                raise ValueError(f"sites: {twin!r} and {site!r} differ only in letter case")
        if self.origin not in names.values():
            raise ValueError(f"origin: {self.origin!r} is not one of the sites ({', '.join(names.values())})")
        return self

    def terms(self) -> Terms:
        prices = Prices(
            storage={name: site.storage for name, site in self.site_prices().items()},
            transfer=self.prices.transfer,
            unit_bytes=UNIT_BYTES[self.prices.per_size],
            unit_seconds=UNIT_SECONDS[self.prices.per_time],
        )
        return Terms(prices, self.origin, self.policy, self.tombstone_seconds)
