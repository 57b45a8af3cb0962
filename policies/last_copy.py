"""The rule that keeps an object alive, for the policies, the reconciler and the agents alike.

Each of them counts the copies that it can vouch for: a policy those that it desires, the reconciler those
that sites have confirmed, and an agent those that it has just checked at its peers.
"""


def may_drop(other_copies: int, min_copies: int = 1) -> bool:
    """Whether a copy may go, given how many others of the same version would remain."""
    return other_copies >= 1 and other_copies >= min_copies
