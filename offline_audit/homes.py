"""Where a version is kept if nobody ever moves it."""

from policies.prices import Prices
from policies.rules import Rule


def home_sites(prices: Prices, rule: Rule | None, birth_site: str) -> list[str]:
    """The copies that `home` keeps. The first of them is the one that `keep_origin` keeps."""
    if rule is None:
        return [birth_site]
    kept = [birth_site] if birth_site in rule.sites else []
    return kept + rule.additions(prices, [birth_site])
