"""Policies by name: ours, and those that installed packages offer through an entry point."""

from typing import TYPE_CHECKING

from policies.adaptive import Adaptive
from policies.base import Policy
from policies.baselines import Everywhere, Fixed, Fixed7Days, Fixed30Days, Fixed90Days, Forever, Home
from policies.frugal import Frugal
from policies.simple import Simple
from policies.terms import Terms
from policies.wang import Wang
from policies.zuo import Zuo

if TYPE_CHECKING:
    from importlib.metadata import EntryPoints

ENTRY_POINT_GROUP = "dynrep.policies"
BASELINES = ("everywhere", "home", "forever", "fixed", "fixed_7d", "fixed_30d", "fixed_90d")

_BUILT_IN: dict[str, type[Policy]] = {
    "zuo": Zuo,
    "adaptive": Adaptive,
    "frugal": Frugal,
    "wang": Wang,
    "simple": Simple,
    "everywhere": Everywhere,
    "home": Home,
    "forever": Forever,
    "fixed": Fixed,
    "fixed_7d": Fixed7Days,
    "fixed_30d": Fixed30Days,
    "fixed_90d": Fixed90Days,
}


def _plug_ins() -> "EntryPoints":
    from importlib.metadata import entry_points  # slow to import, and most runs never need it

    return entry_points(group=ENTRY_POINT_GROUP)


def policy_names() -> list[str]:
    return [*_BUILT_IN, *sorted(_plug_ins().names - _BUILT_IN.keys())]


def policy_class(name: str) -> type[Policy]:
    """Raises `LookupError` for an unknown or broken policy. A plug-in cannot replace one of ours."""
    if name in _BUILT_IN:
        return _BUILT_IN[name]
    offers = {entry.value: entry for entry in _plug_ins().select(name=name)}
    if not offers:
        raise LookupError(f"unknown policy {name!r}; choose from {', '.join(policy_names())}")
    if len(offers) > 1:
        raise LookupError(f"policy {name!r} is offered by {' and '.join(sorted(offers))}; uninstall one")
    ((target, entry),) = offers.items()
    try:
        found = entry.load()
    except Exception as error:
        raise LookupError(f"cannot load policy {name!r} from {target}: {error!r}") from error
    if not (isinstance(found, type) and issubclass(found, Policy)):
        raise LookupError(f"policy {name!r}: {target} is not a subclass of policies.base.Policy")
    return found


def make_policy(terms: Terms) -> Policy:
    """Build the policy that `terms` names. Raises `LookupError` for an unknown or broken one."""
    return policy_class(terms.policy)(terms)
