"""The `[[rules]]` of the config, and the check that each can be met."""

from collections.abc import Sequence

from controller.config.section import Count, Section
from policies.rules import Rule


class RuleSection(Section):
    prefix: str
    """The rule binds the objects whose names start with this. Only the longest matching prefix applies."""
    sites: list[str] | None = None
    """The only sites that may hold the bytes. The default is every site."""
    pin: list[str] = []  # noqa: RUF012
    """The sites that always hold a copy."""
    min_copies: Count | None = None
    """How many copies each object always has, in place of the top-level `min_copies`."""


def resolve_rules(
    sections: Sequence[RuleSection], min_copies: int, sites: Sequence[str], counted: Sequence[str]
) -> tuple[Rule, ...]:
    """The rules, longest prefix first. Raises `ValueError` for one that cannot be met.

    The top-level `min_copies`, and sites that do not count, make a rule for all other objects.
    """
    rules: dict[str, Rule] = {}
    for section in sections:
        place = f"rules (prefix {section.prefix!r})"
        if section.prefix in rules:
            raise ValueError(f"{place}: two rules have this prefix, and only one can apply; merge them")
        rules[section.prefix] = _resolve(section, place, min_copies, sites, counted)
    if "" not in rules and (min_copies > 1 or len(counted) < len(sites)):
        rules[""] = _resolve(RuleSection(prefix=""), "min_copies", min_copies, sites, counted)
    return tuple(sorted(rules.values(), key=lambda rule: (-len(rule.prefix), rule.prefix)))


def _resolve(
    section: RuleSection, place: str, min_copies: int, sites: Sequence[str], counted: Sequence[str]
) -> Rule:
    allowed = sites if section.sites is None else section.sites
    for key, named in (("sites", allowed), ("pin", section.pin)):
        for site in named:
            if site not in sites:
                raise ValueError(f"{place}: {key} has {site!r}, which is not a site ({', '.join(sites)})")
    if not allowed:
        raise ValueError(f"{place}: sites is empty, so the objects could be nowhere")
    for site in section.pin:
        if site not in allowed:
            raise ValueError(f"{place}: pin has {site!r}, where sites allows no copy")
    rule = Rule(
        prefix=section.prefix,
        sites=tuple(site for site in sites if site in allowed),
        counted=tuple(site for site in counted if site in allowed),
        pin=tuple(site for site in sites if site in section.pin),
        min_copies=section.min_copies or min_copies,
    )
    if len(rule.counted) < rule.min_copies:
        raise ValueError(f"{place}: {_why_too_few(rule, is_inherited=section.min_copies is None)}")
    return rule


def _why_too_few(rule: Rule, is_inherited: bool) -> str:
    key = "the top-level min_copies" if is_inherited and rule.prefix else "min_copies"
    why = f"{key} is {rule.min_copies}, but copies can count only at {', '.join(rule.counted) or 'no site'}"
    if uncounted := [site for site in rule.sites if site not in rule.counted]:
        why += f" (counts_as_copy is false at {', '.join(uncounted)})"
    return why
