"""The docs stay true to the code."""

import json
import re
import tomllib

import jsonschema
import pytest

from controller.config.reference import RULES, SITE, sections
from tests.docs.generate import DOCS, generated
from tests.servers.process import ROOT

PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)$", page.read_text())
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("name", generated())
def test_generated_files_are_current(name):
    assert (DOCS / name).read_text() == generated()[name], "run `make docs`"


def test_every_key_is_described():
    assert [key.name for keys in sections().values() for key in keys if not key.text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_config_examples_are_real(page):
    text = page.read_text()
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
    known = {title: {key.name for key in keys} for title, keys in sections().items()}
    for block in re.findall(r"```toml\n(.*?)```", text, re.DOTALL):
        example = tomllib.loads(block)
        example.pop("project", None)  # a plug-in's pyproject.toml
        for site in example.pop("sites", {}).values():
            assert site.keys() <= known[SITE]
        for rule in example.pop("rules", []):
            assert rule.keys() <= known[RULES]
        for name, value in example.items():
            assert value.keys() <= known[name] if name in known else name in known[""]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_example_messages_fit_their_schemas():
    examples = re.findall(
        r"\(schemas/(\w+\.json)\)[^`]*?```json\n(.*?)```", (DOCS / "messages.md").read_text(), re.DOTALL
    )
    assert len(examples) == 4
    for schema, example in examples:
        jsonschema.validate(json.loads(example), json.loads((DOCS / "schemas" / schema).read_text()))
