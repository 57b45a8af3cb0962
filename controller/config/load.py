"""Reads the config file and lays the environment over it."""

import contextlib
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from controller.config.model import Config
from controller.encoding import decode_document
from controller.errors import UsageError

PREFIX = "DYNREP_"
_SECRETS = ("password", "token", "key")  # may look like anything


def load_config(path: Path, environment: Mapping[str, str] = os.environ) -> Config:
    """Raises `UsageError`, naming the key, for anything wrong."""
    try:
        values = tomllib.loads(decode_document(path.read_bytes()))
    except OSError as error:
        raise UsageError(f"cannot read the config {path}: {error.strerror}") from None
    except UnicodeError as error:
        raise UsageError(
            f"{path} is neither Unicode nor Windows-1252 text; save it as UTF-8 ({error})"
        ) from None
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{path} is not valid TOML: {error}") from None
    overridden = _override(values, environment)
    try:
        return Config.model_validate(values, context={"folder": path.absolute().parent})
    except ValidationError as error:
        # Values stay out of the message: one may be a secret.
        problems = []
        for problem in error.errors():
            key = ".".join(map(str, problem["loc"]))
            cause = "unknown key" if problem["type"] == "extra_forbidden" else problem["msg"]
            place = next((overridden[k] for k in overridden if f"{key}.".startswith(f"{k}.")), str(path))
            problems.append(": ".join(filter(None, [place, key, cause.removeprefix("Value error, ")])))
        raise UsageError("\n".join(problems)) from None


def _override(values: dict[str, Any], environment: Mapping[str, str]) -> dict[str, str]:
    """Apply `DYNREP_SECTION__KEY` variables. Returns the variable that set each key."""
    overridden = {}
    sites = values["sites"] if isinstance(values.get("sites"), dict) else {}
    for variable, text in sorted(environment.items()):
        parts = variable.removeprefix(PREFIX).lower().split("__")
        # Kubernetes sets DYNREP_PORT and the like for a service named dynrep.
        if not variable.startswith(PREFIX) or (len(parts) == 1 and parts[0] not in Config.model_fields):
            continue
        table = values
        keys: list[str] = []
        for part in parts:
            if not isinstance(table, dict):
                raise UsageError(f"{variable}: {'.'.join(keys)} is not a section")
            # A variable cannot spell a site's capitals, '-' or '.'.
            known = [*table, *(sites if len(keys) > 1 else ())]  # tables by site lie at least this deep
            key = next((k for k in known if k.lower().replace("-", "_").replace(".", "_") == part), part)
            keys.append(key)
            parent, table = table, table.setdefault(key, {})
        parent[key] = _list_or_text(key, text)
        overridden[".".join(keys)] = variable
    return overridden


def _list_or_text(key: str, text: str) -> Any:
    """A list is written as in the file. Any other value is left for its key to interpret."""
    if text.startswith("[") and not key.endswith(_SECRETS):
        with contextlib.suppress(ValueError, RecursionError):
            return tomllib.loads(f"list = {text}")["list"]
    return text
