"""The policy that learns how long copies are worth keeping. `docs/policies.md` has the argument."""

from policies.adaptive.policy import Adaptive

__all__ = ["Adaptive"]
