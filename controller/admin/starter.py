"""The config that `dynrep init` writes."""

import textwrap
from pathlib import Path

from controller.config.reference import SITE, Key, sections
from controller.errors import UsageError

_HEAD = """\
# dynrep's config. Keys that are commented out show their defaults. A variable such as DYNREP_KAFKA__TOPIC
# overrides a key, and a relative path starts at this file. The prices are examples: put in your own."""
_SET = {
    "": {"origin": '"us"', "keep_origin": "true", "trash_seconds": "604800"},
    "prices": {"transfer": "0.02"},
}
_SITES = {"us": 0.023, "eu": 0.0245, "latam": 0.0405}
_FIRST_PORT = 9471


def starter_text() -> str:
    parts = [_HEAD]
    for title, keys in sections().items():
        if title != SITE:
            parts.append(_section(title, keys, _SET.get(title, {})))
            continue
        for index, (site, price) in enumerate(_SITES.items()):
            url = f'"http://127.0.0.1:{_FIRST_PORT + index}"'
            values = {"storage": str(price), "store": f'"stores/{site}"', "url": url}
            parts.append(_section(f"sites.{site}", [] if index else keys, values))
    return "\n\n".join(parts) + "\n"


def _section(title: str, keys: list[Key], values: dict[str, str]) -> str:
    lines = [f"[{title}]"] if title else []
    for key in keys:
        text = key.text + (f" One of {', '.join(key.choices)}." if key.choices else "")
        lines += textwrap.wrap(text, 100, initial_indent="## ", subsequent_indent="## ")
        value = values.get(key.name)
        lines.append(f"{key.name} = {value}" if value else f"# {key.name} = {key.default or ''}".rstrip())
    return "\n".join(lines if keys else [*lines, *(f"{name} = {value}" for name, value in values.items())])


def write_starter(path: Path) -> None:
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(starter_text())
    except FileExistsError:
        raise UsageError(f"{path} exists already, and was left as it is") from None
    except OSError as error:
        raise UsageError(f"cannot write {path}: {error.strerror}") from None
