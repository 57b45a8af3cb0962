"""The keys that a bill depends on. `replay` needs no others."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, ValidatorFunctionWrapHandler, field_validator, model_validator

from controller.config.rules import RuleSection, resolve_rules
from controller.config.section import Count, NotNegative, Section
from policies.prices import Prices
from policies.registry import policy_class
from policies.rules import Rule
from policies.terms import DAY_SECONDS, DEFAULT_MAX_OVERSPEND, WEEK_SECONDS, Terms

UNIT_BYTES = {"GiB": 2.0**30, "GB": 1e9, "byte": 1.0}
UNIT_SECONDS = {"month": 730 * 3600.0, "day": 86400.0, "hour": 3600.0, "second": 1.0}
# Site names go into MQTT topics, URLs and metric labels.
SITE_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")


class PricesSection(Section):
    per_size: Literal["GiB", "GB", "byte"] = "GiB"
    """The size that prices refer to."""
    per_time: Literal["month", "day", "hour", "second"] = "month"
    """The time that storage prices refer to. A month is 730 hours."""
    transfer: NotNegative
    """The price of moving `per_size` between two sites, unless the source sets its own."""
    get_fee: NotNegative = 0.0
    """The price of one GET at the source of a move that no read caused, unless the site sets its own."""
    put_fee: NotNegative = 0.0
    """The price of one PUT at the site that receives a new copy, unless the site sets its own."""


class SitePrices(Section):
    storage: NotNegative
    """The price of keeping `per_size` for `per_time`."""
    transfer_out: NotNegative | None = None
    """The price of moving `per_size` from this site, in place of `prices.transfer`."""
    transfer_to: dict[str, NotNegative] = {}  # noqa: RUF012
    """The price of moving `per_size` from this site to each site named, in place of `transfer_out`."""
    get_fee: NotNegative | None = None
    """The price of one GET at this site, in place of `prices.get_fee`."""
    put_fee: NotNegative | None = None
    """The price of one PUT at this site, in place of `prices.put_fee`."""
    counts_as_copy: bool = True
    """Whether a copy here counts toward `min_copies`. Set it to `false` for a cache that may be lost."""


class Pricing(Section):
    policy: str = "zuo"
    """The policy that `run` follows."""
    origin: str
    """Where an object first seen in a read is stored, unless a log says which site served that read."""
    tombstone_seconds: NotNegative = WEEK_SECONDS
    """For how long after a delete reads and older writes of the object are ignored."""
    keep_origin: bool | list[Annotated[str, Field(min_length=1)]] = False
    """Never drop a version's first copy: `true` for all objects, or a list of key prefixes."""
    fixed_lifetime_seconds: NotNegative = DAY_SECONDS
    """How long the `fixed` policy keeps a copy after a read."""
    max_overspend: NotNegative = DEFAULT_MAX_OVERSPEND
    """The share by which the `frugal` policy may cost more than leaving each object at home: 0.01 is 1%."""
    min_copies: Count = 1
    """How many copies each object always has, unless a rule says otherwise."""
    rules: list[RuleSection] = []  # noqa: RUF012
    prices: PricesSection

    def site_prices(self) -> dict[str, SitePrices]:
        raise NotImplementedError

    @field_validator("policy")
    @classmethod
    def _known_policy(cls, name: str) -> str:
        try:
            policy_class(name)
        except LookupError as error:
            raise ValueError(str(error)) from None
        return name

    @field_validator("keep_origin", mode="wrap")
    @classmethod
    def _one_message(cls, value: Any, validate: ValidatorFunctionWrapHandler) -> Any:
        try:
            return validate(value)
        except ValidationError:
            raise ValueError('must be true, false or a list of key prefixes such as ["raw/"]') from None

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
        for source, site_prices in self.site_prices().items():
            for site in site_prices.transfer_to:
                if site == source or site not in names.values():
                    raise ValueError(f"sites.{source}.transfer_to: {site!r} is not one of the other sites")
        self._rules()
        return self

    def terms(self) -> Terms:
        if isinstance(self.keep_origin, bool):
            prefixes = [""] if self.keep_origin else []
        else:
            prefixes = sorted(set(self.keep_origin))
        return Terms(
            self._price_list(),
            self.origin,
            self.policy,
            self.tombstone_seconds,
            keep_origin=tuple(prefixes),
            fixed_lifetime_seconds=self.fixed_lifetime_seconds,
            max_overspend=self.max_overspend,
            rules=self._rules(),
        )

    def _rules(self) -> tuple[Rule, ...]:
        sites = self.site_prices()
        counted = [name for name, site in sites.items() if site.counts_as_copy]
        return resolve_rules(self.rules, self.min_copies, list(sites), counted)

    def _price_list(self) -> Prices:
        sites = self.site_prices()
        shared = self.prices
        routes: dict[str, dict[str, float]] = {}
        get_fees = {}
        put_fees = {}
        for name, site in sites.items():
            if site.transfer_out is not None:
                routes[name] = {other: site.transfer_out for other in sites if other != name}
            if site.transfer_to:
                routes.setdefault(name, {}).update(site.transfer_to)
            if fee := shared.get_fee if site.get_fee is None else site.get_fee:
                get_fees[name] = fee
            if fee := shared.put_fee if site.put_fee is None else site.put_fee:
                put_fees[name] = fee
        return Prices(
            storage={name: site.storage for name, site in sites.items()},
            transfer=shared.transfer,
            unit_bytes=UNIT_BYTES[shared.per_size],
            unit_seconds=UNIT_SECONDS[shared.per_time],
            routes=routes,
            get_fees=get_fees,
            put_fees=put_fees,
        )
