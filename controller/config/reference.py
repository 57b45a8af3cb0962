"""Every key with its default and meaning, read from the models. `dynrep init` and the docs use it."""

import json
from collections.abc import Iterator
from typing import Literal, NamedTuple, get_args, get_origin

from pydantic import BaseModel

from controller.config.model import Config
from controller.config.site import SiteSection

SITE = "sites.NAME"


class Key(NamedTuple):
    name: str
    required: bool
    default: str | None  # as TOML
    text: str
    choices: list[str]


def sections() -> dict[str, list[Key]]:
    """By their titles. The top level's is empty."""
    models: dict[str, type[BaseModel]] = {"": Config}
    for name, field in Config.model_fields.items():
        if name == "sites":
            models[SITE] = SiteSection
        elif isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            models[name] = field.annotation
    nested = {*models, "sites"}
    return {title: list(_keys(model, set() if title else nested)) for title, model in models.items()}


def _keys(model: type[BaseModel], leave_out: set[str]) -> Iterator[Key]:
    for name, field in model.model_fields.items():
        if name not in leave_out:
            value = None if field.is_required() else field.get_default(call_default_factory=True)
            if isinstance(value, float) and value.is_integer():
                value = int(value)
            default = None if value is None else json.dumps(value, default=str)
            kinds = [field.annotation, *get_args(field.annotation)]
            choices = [choice for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]
            yield Key(
                name, field.is_required(), default, " ".join((field.description or "").split()), choices
            )
