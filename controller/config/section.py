"""What all sections of the config share."""

import ssl
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, SecretStr, ValidationInfo

from controller.errors import UsageError


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def beside_config(path: Path, info: ValidationInfo) -> Path:
    """Make a path absolute from the config's folder, so that the working directory does not matter."""
    folder: Path = (info.context or {}).get("folder", Path())
    return (folder / path.expanduser()).absolute()


Positive = Annotated[float, BeforeValidator(_not_boolean), Field(gt=0)]
NotNegative = Annotated[float, BeforeValidator(_not_boolean), Field(ge=0)]
Count = Annotated[int, BeforeValidator(_not_boolean), Field(gt=0)]
Port = Annotated[int, BeforeValidator(_not_boolean), Field(ge=0, le=65535)]
ConfigPath = Annotated[Path, AfterValidator(beside_config)]


class Section(BaseModel):
    """A table of the config. It refuses unknown keys, and its attributes' docstrings describe its keys."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, validate_default=True, use_attribute_docstrings=True
    )


def read_secret(value: SecretStr | None, file: Path | None, key: str) -> str | None:
    """The secret that the config gives under `key`: the content of `file` if that is set, or else `value`.

    Secrets are read when they are used, so that each process needs only its own.
    """
    if file is None:
        return None if value is None else value.get_secret_value()
    try:
        return file.read_text(encoding="utf-8-sig").strip("\r\n")
    except (OSError, UnicodeError) as error:
        raise UsageError(f"{key}_file: cannot read {file} ({type(error).__name__})") from None


class ClientSection(Section):
    """How to log in to a broker."""

    username: str | None = None
    """The user to log in as."""
    password: SecretStr | None = None
    """Its password. Set it in the environment, or use `password_file`."""
    password_file: ConfigPath | None = None
    """A file that holds the password."""
    tls: bool = False
    """Use TLS. Setting `ca_file` or `cert_file` implies it."""
    ca_file: ConfigPath | None = None
    """The authorities to trust, in place of the system's."""
    cert_file: ConfigPath | None = None
    """A client certificate."""
    key_file: ConfigPath | None = None
    """Its key, unless `cert_file` holds that too."""

    @property
    def uses_tls(self) -> bool:
        return self.tls or self.ca_file is not None or self.cert_file is not None

    def tls_context(self, section: str) -> ssl.SSLContext | None:
        """The TLS settings, or None without TLS. `section` is this one's title, for messages."""
        if not self.uses_tls:
            return None
        return tls_context(ssl.Purpose.SERVER_AUTH, section, self.ca_file, self.cert_file, self.key_file)


def tls_context(
    purpose: ssl.Purpose, section: str, ca_file: Path | None, cert_file: Path | None, key_file: Path | None
) -> ssl.SSLContext:
    """Load the files for one end of a TLS connection. Raises `UsageError`, naming the key in `section`."""
    try:
        context = ssl.create_default_context(purpose, cafile=ca_file)
    except OSError as error:
        raise UsageError(f"{section}.ca_file: cannot load {ca_file}: {error}") from None
    try:
        if cert_file is not None:
            context.load_cert_chain(cert_file, key_file, password="")
    except OSError as error:
        raise UsageError(f"{section}.cert_file: cannot load {cert_file} with its key: {error}") from None
    return context
