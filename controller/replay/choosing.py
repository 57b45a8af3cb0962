"""Chooses the policies that a replay prices."""

from collections.abc import Sequence

from controller.errors import UsageError
from offline_audit.report.savings import SAFE_POLICY
from policies.registry import BASELINES, policy_class

COMPARED = ("zuo", "wang", "simple")


def choose_policies(named: Sequence[str], configured: str, *, only_one: bool, baselines: bool) -> list[str]:
    """The policies of `--policy`, or else the usual ones. The replay is about the first."""
    if only_one and len(set(named)) > 1:
        raise UsageError("--commands writes the decisions of one policy; give --policy once")
    for name in named:
        try:
            policy_class(name)
        except LookupError as error:
            raise UsageError(f"--policy: {error.args[0]}") from None
    if named:
        chosen = list(named)
    elif only_one:
        chosen = [configured]
    else:
        chosen = [configured, *COMPARED]
    if baselines:
        if not named:
            chosen.append(SAFE_POLICY)  # the recommendation rests on it
        chosen += BASELINES
    return list(dict.fromkeys(chosen))
