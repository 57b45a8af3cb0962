"""Tells apart the `DYNREP_` variables of the environment.

A variable sets a key, or Kubernetes or Docker made it for a service whose name starts with dynrep, or it is
a stray. A stray that is close to a key's variable is a mistake, and stops the command: whoever wrote
`DYNREP_KEEP_ORGIN=true` believes that the originals are safe. Any other stray only gets a warning.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from difflib import get_close_matches

from controller.config.model import Config
from controller.config.reference import SITE, sections
from controller.errors import UsageError

PREFIX = "DYNREP_"
SIMILARITY = 0.83  # takes in two swapped letters of six, but not CATALOG_DIR for CATALOG_URL

# What follows the service's name. Docker's links also pass on the other container's environment, after ENV_.
_SERVICE = r"DYNREP(_[A-Z0-9]+)*?_"
_SERVICE_FACT = re.compile(
    rf"{_SERVICE}(SERVICE_HOST|SERVICE_PORT(_.+)?|PORT_\d+_(TCP|UDP|SCTP)(_.+)?|ENV_.+)"
)
_SERVICE_ADDRESS = re.compile(rf"{_SERVICE}PORT")
_CONTAINER_NAME = re.compile(rf"{_SERVICE}NAME")


def spelling(key: str) -> str:
    """How a variable spells a key or a site."""
    return key.upper().replace("-", "_").replace(".", "_")


def is_for_a_key(variable: str, text: str) -> bool:
    """Whether it has the form of a key's variable. The config's model then judges the key."""
    if not variable.startswith(PREFIX) or _describes_a_service(variable, text):
        return False
    name = variable.removeprefix(PREFIX)
    return "__" in name or name.lower() in Config.model_fields


def _describes_a_service(variable: str, text: str) -> bool:
    if _SERVICE_FACT.fullmatch(variable):
        return True
    # Only the value tells the address of a service dynrep-metrics from a mistyped DYNREP_METRICS__PORT.
    if _SERVICE_ADDRESS.fullmatch(variable):
        return text.startswith(("tcp://", "udp://", "sctp://"))
    return _CONTAINER_NAME.fullmatch(variable) is not None and text.startswith("/")


def sort_out_strays(environment: Mapping[str, str], sites: Collection[str]) -> list[str]:
    """Raises `UsageError` for strays that look like mistakes, and returns a warning for each other one."""
    mistakes = []
    warnings = []
    for variable, text in sorted(environment.items()):
        if not variable.startswith(PREFIX):
            continue
        if is_for_a_key(variable, text) or _describes_a_service(variable, text):
            continue
        meant = closest_variable(variable, sites)
        # With the right variable set too, the stray is likely a script's own, from which that one is filled.
        if meant is None or meant in environment:
            warnings.append(f"{variable} sets no key of the config, and is ignored")
        else:
            mistakes.append(f"{variable}: unknown variable; did you mean {meant}?")
    if mistakes:
        raise UsageError("\n".join(mistakes))
    return warnings


def closest_variable(variable: str, sites: Collection[str]) -> str | None:
    """The variable of a key that this one resembles, if there is one."""
    right_by_form: dict[str, str] = {}
    for parts in _key_paths(sites):
        right = PREFIX + "__".join(parts)
        right_by_form["_".join(parts)] = right
        # The section may have been left out. But a single word, such as URL or TOKEN, could be anyone's.
        if "_" in parts[-1]:
            right_by_form.setdefault(parts[-1], right)
    form = re.sub("_+", "_", spelling(variable.removeprefix(PREFIX)))
    matches = get_close_matches(form, right_by_form, n=1, cutoff=SIMILARITY)
    return right_by_form[matches[0]] if matches else None


def _key_paths(sites: Collection[str]) -> Iterator[list[str]]:
    """Each key with the tables that lead to it, as a variable spells them."""
    for title, keys in sections().items():
        tables = [title.split(".") if title else []]
        if title == SITE:
            tables = [["sites", site] for site in sites]
        for table in tables:
            for key in keys:
                yield [spelling(part) for part in [*table, key.name]]
