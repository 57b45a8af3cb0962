"""The drop protocol keeps its promises in every state of the model, and none of its safeguards is spare."""

import ast
import re

import pytest

from tests.model.spin import MODEL, search
from tests.servers.process import ROOT

TOO_FEW_COPIES = ">=acknowledged"
ANOTHER_VERSION = "==sent[c].version"


@pytest.mark.parametrize("min_copies", [1, 2])
def test_a_drop_leaves_enough_copies_and_removes_only_what_it_names(tmp_path, min_copies):
    result = search(tmp_path, min_copies, optimize=True)

    assert result.is_proof, result.output
    assert [statement for statement in result.unreached if "assert" in statement] == []


@pytest.mark.parametrize(
    ("min_copies", "switches", "harm"),
    [
        (1, {"ENOUGH_VOUCHES": 0}, TOO_FEW_COPIES),
        (2, {"ENOUGH_VOUCHES": 1}, TOO_FEW_COPIES),
        (1, {"VOUCH_WHILE_DROPPING": 1}, TOO_FEW_COPIES),
        (1, {"DROP_ANY_VERSION": 1}, ANOTHER_VERSION),
        (2, {"MAKE_WAY": 1}, TOO_FEW_COPIES),
    ],
    ids=["no vouch", "one vouch of two", "vouching while dropping", "no look at the version", "no successor"],
)
def test_the_search_finds_the_harm_when_a_safeguard_is_removed(tmp_path, min_copies, switches, harm):
    result = search(tmp_path, min_copies, **switches)

    assert harm in (result.broken or ""), result.output


def test_a_search_that_is_cut_short_is_no_proof(tmp_path):
    result = search(tmp_path, 1, max_depth=20)

    assert not result.broken
    assert not result.is_proof


def test_the_table_names_real_parts_of_the_model_and_the_code():
    rows = re.findall(r"(?m)^\| (.*) \|.*\| (`controller/.*) \|$", MODEL.with_name("README.md").read_text())
    assert len(rows) > 10
    for parts, code in rows:
        for part in re.findall(r"`(\w+)`", parts):
            assert re.search(rf"\b{part}\b", MODEL.read_text()), part
        for place in code.split("; "):
            path, *names = re.findall(r"`([^`]+)`", place)
            defined = {getattr(node, "name", None) for node in ast.walk(ast.parse((ROOT / path).read_text()))}
            assert names
            assert set(names) <= defined, path
