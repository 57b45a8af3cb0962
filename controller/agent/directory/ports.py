"""What the directory needs from outside."""

from collections.abc import Callable
from typing import Protocol, TypeVar

from controller.agent.directory.messages import Question, SignedReply
from controller.agent.directory.table import DirectoryTable
from controller.agent.ports import PeerError

T = TypeVar("T")


class NoDirectoryError(PeerError):
    """The other agent is of the first release."""


class DirectoryPeers(Protocol):
    async def ask_directory(self, site: str, question: Question) -> SignedReply:
        """The other site's `Directory.answer`. Every failure is a `PeerError`."""


class DirectoryDatabase(Protocol):
    """The database of the site's `Records`, whose every `put` also runs `DirectoryTable.follow_record`.

    Every failure is a `StoreError`.
    """

    on_news: Callable[[], None]  # called when a `put` has changed the directory

    def glance(self, work: Callable[[DirectoryTable], T]) -> T:
        """Read a row or two at once, on the event loop."""

    async def in_directory(self, work: Callable[[DirectoryTable], T]) -> T:
        """One durable transaction."""

    async def follow_records(self, after: str, limit: int) -> list[str]:
        """Run `follow_record` on the next records by name, in one transaction. Returns their names."""
