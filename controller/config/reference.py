"""Every key with its default and meaning, read from the models. `dynrep init` and the docs use it."""

import json
from collections.abc import Iterator
from typing import Literal, NamedTuple, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from controller.config.model import Config
from controller.config.rules import RuleSection
from controller.config.site import SiteSection

SITE = "sites.NAME"
RULES = "[rules]"  # a list of tables, whose title has two pairs of brackets


class Key(NamedTuple):
    """One key of the config, as a reader needs to know it."""

    name: str
    required: bool
    default: str | None  # as TOML
    text: str
    choices: list[str]


def sections() -> dict[str, list[Key]]:
    """The keys of each section, by its title. The top level has the empty title."""
    models: dict[str, type[BaseModel]] = {"": Config}
    for name, field in Config.model_fields.items():
        if name == "sites":
            models[SITE] = SiteSection
        elif name == "rules":
            models[RULES] = RuleSection
        elif isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            models[name] = field.annotation
    nested = {*models, "sites", "rules"}
    return {title: list(_keys(model, set() if title else nested)) for title, model in models.items()}


def _keys(model: type[BaseModel], leave_out: set[str]) -> Iterator[Key]:
    for name, field in model.model_fields.items():
        if name not in leave_out:
            text = " ".join((field.description or "").split())
            yield Key(name, field.is_required(), _default(field), text, _choices(field))


def _default(field: FieldInfo) -> str | None:
    value = None if field.is_required() else field.get_default(call_default_factory=True)
    if value is None:
        return None
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return json.dumps(value, default=str)


def _choices(field: FieldInfo) -> list[str]:
    """The values of a `Literal`, also of one that is optional."""
    kinds = [field.annotation, *get_args(field.annotation)]
    return [choice for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]
