"""Failures that end a command with a message instead of a traceback."""


class DynrepError(Exception):
    """Something outside the call went wrong. The message says what, and how to go on."""

    exit_status = 1


class UsageError(DynrepError):
    """A bad call, config or input."""

    exit_status = 2
