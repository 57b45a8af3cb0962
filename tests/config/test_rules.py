import re

import pytest

from controller.config import load_config
from controller.errors import UsageError

SITES = """
[prices]
transfer = 1
[sites.us]
storage = 1
[sites.eu]
storage = 2
[sites.edge]
storage = 3
counts_as_copy = false
"""


def terms(tmp_path, text):
    path = tmp_path / "dynrep.toml"
    path.write_text(f'origin = "us"\n{text}\n{SITES}')
    return load_config(path, {}).terms()


def test_only_the_longest_prefix_applies_and_it_inherits_just_the_top_level_min_copies(tmp_path):
    found = terms(
        tmp_path,
        """min_copies = 2
        [[rules]]
        prefix = "a/"
        sites = ["edge", "eu"]
        pin = ["edge"]
        min_copies = 1
        [[rules]]
        prefix = "a/b/"
        """,
    )
    rules = [found.rule_for(name) for name in ("a/x", "a/b/x", "A/x")]
    assert [(rule.prefix, rule.sites, rule.counted, rule.pin, rule.min_copies) for rule in rules] == [
        ("a/", ("eu", "edge"), ("eu",), ("edge",), 1),
        ("a/b/", ("us", "eu", "edge"), ("us", "eu"), (), 2),
        ("", ("us", "eu", "edge"), ("us", "eu"), (), 2),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "min_copies = 3",
            "min_copies is 3, but copies can count only at us, eu (counts_as_copy is false at edge)",
        ),
        ("min_copies = 0", "min_copies: Input should be greater than"),
        ('min_copies = 2\nrules = [{prefix = "a", sites = ["eu"]}]', "'a'): the top-level min_copies is 2"),
        ('rules = [{prefix = "a", sites = ["eu", "eu"], min_copies = 2}]', "can count only at eu"),
        ('rules = [{prefix = "a", sites = ["edge"]}]', "can count only at no site"),
        ('rules = [{prefix = "a", sites = []}]', "sites is empty"),
        (
            'rules = [{prefix = "a", sites = ["mars"]}]',
            "sites has 'mars', which is not a site (us, eu, edge)",
        ),
        (
            'rules = [{prefix = "a", sites = ["eu"], pin = ["us"]}]',
            "pin has 'us', where sites allows no copy",
        ),
        ('rules = [{prefix = "a"}, {prefix = "a"}]', "two rules have this prefix"),
        ('rules = [{sites = ["eu"]}]', "rules.0.prefix: Field required"),
        ('rules = [{prefix = "a", site = ["eu"]}]', "rules.0.site: unknown key"),
    ],
)
def test_a_rule_that_cannot_be_met_is_refused_with_the_reason(tmp_path, text, message):
    with pytest.raises(UsageError, match=re.escape(message)):
        terms(tmp_path, text)
