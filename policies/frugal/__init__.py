"""The policy that never costs more than `max_overspend` above leaving each object at home."""

from policies.frugal.policy import Frugal

__all__ = ["Frugal"]
