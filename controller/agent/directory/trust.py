"""Whose word the directory takes. The token shows only that a sender is an agent of some deployment."""

import hashlib
from collections.abc import Iterable

from controller.agent.directory.messages import Question, Reply, Request, Sender
from controller.agent.directory.ports import DirectoryPeers
from controller.agent.ownership import Ownership
from controller.agent.ports import PeerError


class Trust:
    def __init__(
        self, site: str, store_id: str, sites: Iterable[str], ownership: Ownership, peers: DirectoryPeers
    ) -> None:
        self.sites = sorted(sites)
        self._sites_digest = hashlib.sha256("\n".join(self.sites).encode()).hexdigest()[:12]
        self._site = site
        self._store_id = store_id
        self._ownership = ownership
        self._peers = peers

    @property
    def sender(self) -> Sender:
        owner = self._ownership.owner
        if owner is None:
            return Sender(self._site, self._store_id, sites=self._sites_digest)
        return Sender(self._site, self._store_id, owner.catalog, owner.serial, self._sites_digest)

    async def ask(self, site: str, request: Request) -> tuple[Sender, Reply]:
        self._check_own_store()
        signed = await self._peers.ask_directory(site, Question(self.sender, request))
        self.check(signed.sender)
        return signed.sender, signed.reply

    def check(self, sender: Sender) -> None:
        """Raises `PeerError` unless both ends belong to one deployment, as far as this site can tell."""
        self._check_own_store()
        owner = self._ownership.owner
        if owner is None:
            return
        if sender.catalog not in (None, owner.catalog):
            raise PeerError(f"the stores of {sender.site} and {self._site} belong to different catalogs")
        was_bound_since = sender.catalog is not None and sender.serial > owner.serial
        if owner.stores.get(sender.site, sender.store) != sender.store and not was_bound_since:
            raise PeerError(f"{sender.site} does not serve the store that {self._site} knows for it")

    def has_our_sites(self, sender: Sender) -> bool:
        return sender.sites == self._sites_digest

    def check_sites(self, sender: Sender) -> None:
        """For a request whose answer is right only if both ends count the same sites, and the sender."""
        if not self.has_our_sites(sender) or sender.site not in self.sites:
            raise PeerError(f"the configs of {sender.site} and {self._site} have different sites with a url")

    def _check_own_store(self) -> None:
        if refusal := self._ownership.refusal:
            raise PeerError(refusal)
