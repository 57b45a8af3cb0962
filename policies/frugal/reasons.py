"""The latest decision about each site's copy, in money. It is kept in the object's memo for `explain`."""

from enum import IntEnum
from typing import NamedTuple


class Choice(IntEnum):
    """Stored: keep the numbers."""

    COPIED = 1
    RENEWED = 2
    NOT_WORTH_IT = 3
    UNAFFORDABLE = 4
    ANCHORED = 5  # the copy took the anchor's place
    REPLACED = 6  # the copy was the anchor, and another took its place
    RETURNED = 7  # a read cost more than the balance had, so the anchor came home
    RENT_RAN_OUT = 8  # the anchor's rent elsewhere ran out, so it came home


class Rationale(NamedTuple):
    choice: Choice
    time: float
    saving: float  # expected from the copy or the move, once its storage is paid
    price: float  # of making it


class Reasons:
    """In the memo, `wI`, `dI`, `sI` and `pI` are the fields of the `Rationale` at the site with index I."""

    def __init__(self, sites: tuple[str, ...]) -> None:
        self._keys = {site: (f"w{i}", f"d{i}", f"s{i}", f"p{i}") for i, site in enumerate(sites)}

    def note(
        self, memo: dict[str, float], site: str, choice: Choice, now: float, saving: float, price: float
    ) -> None:
        choice_key, time_key, saving_key, price_key = self._keys[site]
        memo[choice_key] = +choice  # a plain number
        memo[time_key] = now
        memo[saving_key] = saving or 0  # a whole number is stored in one byte, and a float in nine
        memo[price_key] = price or 0

    def decided_at(self, memo: dict[str, float], site: str) -> float | None:
        return memo.get(self._keys[site][1])

    def of(self, memo: dict[str, float]) -> dict[str, Rationale]:
        return {
            site: Rationale(Choice(int(memo[choice])), memo[time], memo[saving], memo[price])
            for site, (choice, time, saving, price) in self._keys.items()
            if choice in memo
        }
