"""The keys of the S3 API."""

from dataclasses import dataclass, field
from typing import Annotated

from pydantic import Field, SecretStr

from controller.config.section import ConfigPath, Port, Positive, Section, read_secret
from controller.errors import UsageError

AccessKeyId = Annotated[str, Field(pattern=r"^[A-Za-z0-9._@+-]{1,128}$")]
Domain = Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*$")]


@dataclass(frozen=True)
class AccessKey:
    """What a client signs with, and what it may then do."""

    id: str
    secret: str = field(repr=False)
    read_only: bool
    prefix: str  # of the objects' names


class AccessKeySection(Section):
    access_key_id: AccessKeyId | None = None
    """The id of a key that clients sign with."""
    secret_access_key: SecretStr | None = None
    """Its secret. Set it in the environment, or use `secret_access_key_file`."""
    secret_access_key_file: ConfigPath | None = None
    """A file that holds the secret."""
    read_only: bool = False
    """Whether this key may only read and list."""
    prefix: str = ""
    """This key reaches only objects whose names start so. Unless `bucket` is set, a name is `BUCKET/KEY`."""

    def access_key(self, title: str) -> AccessKey:
        """`title` is this table's, for messages."""
        secret_key = f"{title}.secret_access_key"
        secret = read_secret(self.secret_access_key, self.secret_access_key_file, secret_key)
        variables = f"DYNREP_{title.upper().replace('.', '__').replace('-', '_')}__"
        if self.access_key_id is None:
            raise UsageError(f"{title}.access_key_id: needed for the S3 API; set {variables}ACCESS_KEY_ID")
        if not secret:
            raise UsageError(f"{secret_key}: needed; set {variables}SECRET_ACCESS_KEY or {secret_key}_file")
        return AccessKey(self.access_key_id, secret, self.read_only, self.prefix)


class S3Section(AccessKeySection):
    keys: dict[str, AccessKeySection] = Field(default={})
    """Further access keys. Each is a table `[s3.keys.NAME]` that takes the five settings above."""
    bucket: Annotated[str, Field(pattern=r"^[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]$")] | None = None
    """Serve one bucket, whose keys are the objects' names. If unset, an object is named `BUCKET/KEY`."""
    region: Annotated[str, Field(pattern=r"^[a-z0-9-]{1,64}$")] = "us-east-1"
    """The region that buckets are said to be in. Clients may sign for any region."""
    domains: list[Domain] = Field(default=[])
    """Hosts besides those of the sites' `s3_url` under which `BUCKET.HOST` names a bucket."""
    port: Port | None = None
    """The port to listen on, at `agent.host`. The default is the one in the site's `s3_url`."""
    abandon_upload_seconds: Positive = 7 * 86400.0
    """A multipart upload that gets no part for this long is aborted."""

    @property
    def has_keys(self) -> bool:
        return self.access_key_id is not None or bool(self.keys)

    def access_keys(self) -> dict[str, AccessKey]:
        """By their ids. Raises `UsageError` unless there is at least one."""
        tables: dict[str, AccessKeySection] = {f"s3.keys.{name}": key for name, key in self.keys.items()}
        if not tables or self.model_fields_set & AccessKeySection.model_fields.keys():
            tables = {"s3": self} | tables
        found: dict[str, AccessKey] = {}
        for title, table in tables.items():
            key = table.access_key(title)
            if key.id in found:
                raise UsageError(f"{title}.access_key_id: another key has the same id")
            found[key.id] = key
        return found
