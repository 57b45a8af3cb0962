"""Recognises the agents by the user that a log names.

Amazon names one role in three ways: by its ARN in a policy, by the ARN of a session in access logs and
CloudTrail, and by the role's id in notifications. The first gives the second. Nothing gives the third.
"""

import re
from collections.abc import Sequence

_ROLE_ARN = re.compile(r"arn:([\w-]+):iam::(\d+):role/(?:.*/)?([^/]+)")
_AMAZON_ID = re.compile(r"(?:AWS:)?(A(?:ROA|IDA)[A-Z0-9]+)(?::.*)?")


class AgentUsers:
    """The entries of `source.agent_users`, which is None while the user has not set it."""

    def __init__(self, entries: Sequence[str] | None) -> None:
        self._entries = entries
        self._names = {name for entry in entries or () for name in _names_of(entry)}
        self._session_prefixes = tuple(name + mark for name in self._names for mark in "/:")
        self._kinds = {_kind(entry) for entry in entries or ()}

    def include(self, user: str) -> bool:
        user = user.removeprefix("AWS:")
        return user in self._names or user.startswith(self._session_prefixes)

    def rule_out(self, user: str) -> bool:
        """Whether a user that is not included is surely no agent. An id says nothing against an ARN."""
        if self._entries is None:
            return False
        if not self._entries:
            return True
        if user in ("", "-"):
            return False
        kind = _kind(user)
        return kind == "name" or kind in self._kinds


def _names_of(entry: str) -> list[str]:
    names = [entry.removeprefix("AWS:")]
    if role := _ROLE_ARN.fullmatch(entry):
        partition, account, name = role.groups()
        names.append(f"arn:{partition}:sts::{account}:assumed-role/{name}")
    return names


def _kind(user: str) -> str:
    if user.startswith("arn:"):
        return "arn"
    return "id" if _AMAZON_ID.fullmatch(user) else "name"
