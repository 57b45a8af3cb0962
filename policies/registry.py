"""Policies by name."""

from policies.base import Policy
from policies.simple import Simple
from policies.terms import Terms
from policies.wang import Wang
from policies.zuo import Zuo

_BUILT_IN: dict[str, type[Policy]] = {"zuo": Zuo, "wang": Wang, "simple": Simple}


def policy_names() -> list[str]:
    return list(_BUILT_IN)


def make_policy(terms: Terms) -> Policy:
    """Build the policy that `terms` names. Raises `LookupError` for an unknown one."""
    if terms.policy not in _BUILT_IN:
        raise LookupError(f"unknown policy {terms.policy!r}; choose from {', '.join(policy_names())}")
    return _BUILT_IN[terms.policy](terms.prices)
