"""How the messages of the topic, or the lines of a log, are read."""

from typing import Annotated, Literal, Self

from pydantic import Field, IPvAnyNetwork, model_validator

from controller.config.section import Section

# The registry of log formats. Each is the module of that name in controller/sources/formats.
LogName = Literal["cloudtrail", "minio", "minio_audit", "s3", "cloudfront", "gcs", "azure", "combined", "ibm"]
Format = Literal["dynrep", LogName]
Names = list[Annotated[str, Field(min_length=1)]]
GUESSED_SITE_PREFIX = "guess-"  # of the sites that `init --from` makes up; a replay says that they are
_BY_SITE = ("networks", "regions", "buckets")


class SourceSection(Section):
    format: Format = "dynrep"
    """What the topic's messages are: dynrep's own events, or the records of one kind of log."""
    networks: dict[str, list[IPvAnyNetwork]] = Field(default={})
    """Each site's client networks, such as `eu = ["10.1.0.0/16"]`. The narrowest match wins."""
    regions: dict[str, Names] = Field(default={})
    """Each site's regions, or CloudFront edge codes such as `FRA`. One named like a site needs no entry."""
    buckets: dict[str, Names] = Field(default={})
    """Each site's buckets. If any is listed, requests to other buckets are ignored."""
    default_site: str | None = None
    """The site of a request that nothing else places."""
    random_seed: int | None = None
    """Give such a request a random site instead, the same for the same seed."""
    prefix: str = ""
    """Only keys that start with this count, and it is cut from their names."""
    name_with_bucket: bool = False
    """Name objects `bucket/key`, to replay logs of buckets that hold different data."""
    agent_users: Names | None = None
    """The users or role ARNs that agents log in as; their requests are ignored. `[]` means there are none."""

    count_cache_hits: bool = False
    """Also count the reads that a CDN served from its cache, which never reached a store."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.default_site is not None and self.random_seed is not None:
            raise ValueError("set default_site or random_seed, not both")
        for key in _BY_SITE:
            owners: dict[str, str] = {}
            for site, entries in getattr(self, key).items():
                for entry in entries:
                    if (owner := owners.setdefault(str(entry).lower(), site)) != site:
                        raise ValueError(f"{key}: {entry} is listed for both {owner} and {site}")
        return self

    def check_sites(self, sites: list[str]) -> None:
        """Raises `ValueError` if a key names a site that is not in `sites`."""
        default = [] if self.default_site is None else [self.default_site]
        named = {key: list(getattr(self, key)) for key in _BY_SITE} | {"default_site": default}
        for key, names in named.items():
            for name in names:
                if name not in sites:
                    raise ValueError(f"source.{key}: {name!r} is not one of the sites ({', '.join(sites)})")
