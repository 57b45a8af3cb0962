"""Reads the config file and lays the environment over it."""

import contextlib
import logging
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from controller.config.model import Config
from controller.config.variables import PREFIX, closest_variable, is_for_a_key, sort_out_strays, spelling
from controller.encoding import decode_document
from controller.errors import UsageError

log = logging.getLogger(__name__)

_SECRETS = ("password", "token", "key")  # may look like anything


def load_config(path: Path, environment: Mapping[str, str] = os.environ) -> Config:
    """Raises `UsageError`, naming the key or the variable, for anything wrong."""
    values = _read_file(path)
    sites = list(values["sites"]) if isinstance(values.get("sites"), dict) else []
    for warning in sort_out_strays(environment, sites):
        log.warning("dynrep: %s", warning)
    setters: dict[str, str] = {}
    for variable, text in sorted(environment.items()):
        if is_for_a_key(variable, text):
            setters |= dict.fromkeys(_override(values, variable, text), variable)
    try:
        return Config.model_validate(values, context={"folder": path.absolute().parent})
    except ValidationError as error:
        problems = [_describe(problem, path, setters, sites) for problem in error.errors()]
        raise UsageError("\n".join(problems)) from None


def _read_file(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(decode_document(path.read_bytes()))
    except OSError as error:
        raise UsageError(f"cannot read the config {path}: {error.strerror}") from None
    except UnicodeError as error:
        raise UsageError(
            f"{path} is neither Unicode nor Windows-1252 text; save it as UTF-8 ({error})"
        ) from None
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{path} is not valid TOML: {error}") from None


def _describe(problem: ErrorDetails, path: Path, setters: Mapping[str, str], sites: list[str]) -> str:
    """One line with the place, the key and the cause. The value stays out, because it may be a secret."""
    key = ".".join(map(str, problem["loc"]))
    unknown = problem["type"] == "extra_forbidden"
    cause = "unknown key" if unknown else problem["msg"].removeprefix("Value error, ")
    # A variable answers for its own key, and for whatever is wrong with a table that only it brought in.
    owners = [owned for owned in setters if f"{key}.".startswith(f"{owned}.")]
    if not owners:
        return ": ".join(filter(None, [str(path), key, cause]))
    variable = setters[max(owners, key=len)]
    if unknown or problem["type"] == "missing":
        meant = closest_variable(variable, sites)
        if meant is not None and meant != variable:
            cause += f"; did you mean {meant}?"
    return f"{variable}: {key}: {cause}"


def _override(values: dict[str, Any], variable: str, text: str) -> list[str]:
    """Apply one `DYNREP_SECTION__KEY` variable.

    Returns the dotted keys that it answers for: its own, and any site or unknown section that it brings in.
    """
    *sections, last = variable.removeprefix(PREFIX).upper().split("__")
    sites = list(values["sites"]) if isinstance(values.get("sites"), dict) else []
    table = values
    keys: list[str] = []
    owned = []

    def key_for(part: str) -> str:
        # A variable cannot spell a site's capitals, '-' or '.'. Tables by site lie at least two levels down.
        known = [*table, *sites] if len(keys) > 1 else table
        return next((key for key in known if spelling(key) == part), part.lower())

    for part in sections:
        key = key_for(part)
        keys.append(key)
        is_usual_section = len(keys) == 1 and key in Config.model_fields
        if key not in table and not is_usual_section:
            owned.append(".".join(keys))
        table = table.setdefault(key, {})
        if not isinstance(table, dict):
            raise UsageError(f"{variable}: {'.'.join(keys)} is not a section")
    key = key_for(last)
    table[key] = _list_or_text(key, text)
    return [*owned, ".".join([*keys, key])]


def _list_or_text(key: str, text: str) -> Any:
    """A list is written as in the file. Any other value is left for its key to interpret."""
    if text.startswith("[") and not key.endswith(_SECRETS):
        with contextlib.suppress(ValueError, RecursionError):
            return tomllib.loads(f"list = {text}")["list"]
    return text
