"""Which catalog a store obeys, and whether it is its site's store at all.

A store's owner is written in the store itself, so it outlasts the agent's records. An owned store obeys only
messages that name both its owner and the store. Anything else comes from another deployment on the same
broker, or from a catalog that has taken a lost one's place, and is refused.

A store with no owner obeys the controllers that name no catalog, which are those of the first release. It
takes an owner when a catalog offers to be that. If it holds copies already, the catalog must prove that it
placed them, by naming the version of one. If it holds none it can ask for no proof, so it follows its peers:
it waits while one of them has copies or another owner, until the catalog has bound some peer. After that only
`dynrep recover` changes the owner.

An empty or swapped folder cannot tell by itself that it is the wrong one. The catalog knows each site's
store, and tells every agent of them all. So an agent learns it from the controller or from any peer, and then
serves nothing until `dynrep bind` names it as the site's store. A blank store that can reach neither the
broker nor any peer has nobody to ask, so it serves nothing until it reaches one.
"""

import enum
import logging

import msgspec

from controller.agent.ports import Records, TimeSource
from controller.agent.protocol import Identity
from controller.agent.stores.base import Store, StoreError
from controller.errors import UsageError
from controller.wire import Greeting

log = logging.getLogger(__name__)
FORMAT = 1
NOTE = "owner.json"
CHALLENGE_OBJECTS = 4
FOREIGNER_SECONDS = 60.0  # a foreign controller speaks more often than this for as long as it runs
_CONTROLLER = "a controller"


class Owner(msgspec.Struct):
    """The note in the store."""

    format: int
    catalog: str = ""
    stores: dict[str, str] = {}  # each site's store, as that catalog last told them
    serial: int = 0


class Admission(enum.Enum):
    """What to do with a message's commands."""

    OBEY = enum.auto()
    NOT_YET = enum.auto()  # the sender has not bound this store, and needs a status to do so
    FOREIGN = enum.auto()


class Ownership:
    def __init__(self, site: str, store: Store, records: Records, clock: TimeSource) -> None:
        self._site = site
        self._store = store
        self._records = records
        self._clock = clock
        self.owner: Owner | None = None
        self.foreign_at: float | None = None  # when a foreign controller last spoke
        self._logged_at: float | None = None
        self.confirmed = False  # the owner has named this store since the agent started
        self._denials: dict[str, str] = {}  # the other store that each peer, or a controller, knows
        self._peers: dict[str, Identity] = {}  # as each last answered
        self._has_had_contact = False
        self.is_cut_off = False  # the store is blank, and nobody could be asked whether it is the right one

    async def load(self) -> None:
        if (content := await self._store.read_note(NOTE)) is None:
            return
        try:
            self.owner = msgspec.json.decode(content, type=Owner)
        except msgspec.DecodeError as error:
            raise UsageError(f"the store's .dynrep/{NOTE} is damaged: {error}") from None
        if self.owner.format > FORMAT:
            raise UsageError(f"the store's .dynrep/{NOTE} was written by a newer dynrep; upgrade this one")

    @property
    def catalog(self) -> str | None:
        return self.owner.catalog if self.owner else None

    @property
    def refusal(self) -> str | None:
        """Why this site must serve nothing, if it must not."""
        if self.is_cut_off:
            return (
                "this store is new, and neither the MQTT broker nor any site can say if it is the right one"
            )
        if self.confirmed or not self._denials:
            return None
        return (
            f"this is not the store that {next(iter(self._denials))} knows for site {self._site}: it was "
            f"emptied, swapped or is not mounted. Mount it and restart the agent or, if the new store is "
            f"meant, run `dynrep bind {self._site}`"
        )

    @property
    def hears_foreigner(self) -> bool:
        return self.foreign_at is not None and self._clock() - self.foreign_at < FOREIGNER_SECONDS

    async def identity(self) -> Identity:
        identity = Identity(
            site=self._site,
            store=self._store.id,
            catalog=self.catalog,
            mark=self._records.mark,
            refusal=self.refusal,
            records_lost=self._records.were_lost,
        )
        if self.owner is None:
            identity.used = await self._records.is_used()
            identity.has_copies = bool(await self._records.some_copies(1))
        else:
            identity.stores = self.owner.stores
            identity.serial = self.owner.serial
        if self.foreign_at is not None:
            identity.foreign_seconds_ago = self._clock() - self.foreign_at
        return identity

    def check_serving(self) -> None:
        if refusal := self.refusal:
            raise StoreError(refusal)

    async def admit(self, catalog: str | None, store: str | None, greeting: Greeting | None) -> Admission:
        """Judge a message by the catalog and the store that it names, and take in its greeting."""
        self.note_contact()
        if self.owner is None:
            if catalog is None:
                return Admission.NOT_YET if self.refusal else Admission.OBEY
            if greeting is not None:
                await self._consider_offer(catalog, greeting)
            return Admission.NOT_YET
        if catalog != self.owner.catalog:
            self._note_foreigner(catalog)
            return Admission.FOREIGN
        if greeting is not None:
            await self._learn_stores(self.owner, greeting)
        return Admission.OBEY if store == self._store.id else Admission.NOT_YET

    def note_contact(self) -> None:
        """The broker or a peer has answered, so whoever knows another store for this site can say so."""
        self._has_had_contact = True
        self.is_cut_off = False

    async def note_silence(self) -> None:
        """Every peer has been asked. That counts as silence unless there was some contact."""
        if self._has_had_contact or self.owner is not None:
            return
        has_a_past = await self._records.is_used() or await self._records.outbox_size() > 0
        self.is_cut_off = not has_a_past and not self._has_had_contact

    def hear_peer(self, peer: Identity) -> None:
        self.note_contact()
        self._peers[peer.site] = peer
        known = peer.stores.get(self._site)
        outdated = (
            self.owner is not None and peer.catalog == self.catalog and peer.serial <= self.owner.serial
        )
        if known in (None, self._store.id) or outdated:
            self._denials.pop(f"site {peer.site}", None)
        elif known is not None:
            self._deny(f"site {peer.site}", known)

    async def take_owner(self, catalog: str, recovered: bool = False) -> None:
        """Obey `catalog` from now on."""
        await self._store.check_identity()
        # The mark goes first: a former owner's would make the new one take itself for a restored backup.
        if catalog != self.catalog:
            await self._records.start_with_owner(recovered)
        await self._save(Owner(FORMAT, catalog))
        self.note_contact()
        self.foreign_at = None
        self._denials.clear()
        log.info("the store has a new owner", extra={"catalog": catalog})

    async def _consider_offer(self, catalog: str, greeting: Greeting) -> None:
        if greeting.offer == self._store.id:
            if self._denials.keys() - {_CONTROLLER}:  # an empty catalog cannot overrule what the peers know
                return
            if await self._is_proof(greeting.proof):
                await self.take_owner(catalog)
            elif await self._records.some_copies(1):
                self._note_foreigner(catalog)
            elif self._peers_allow(catalog, greeting):
                await self.take_owner(catalog)
            return
        known = greeting.stores.get(self._site)
        # A store that is in use under the first release must not stop because a stranger knows another.
        if known is not None and known != self._store.id and not await self._records.is_used():
            self._deny(_CONTROLLER, known)

    async def _is_proof(self, proof: list[str]) -> bool:
        """A proof lists "VERSION OBJECT". A version names its event's place and time, so none is guessed."""
        for line in proof:
            version, _, name = line.partition(" ")
            copy = (await self._records.get(name)).copy
            if copy is not None and copy.version == version:
                return True
        return False

    def _peers_allow(self, catalog: str, greeting: Greeting) -> bool:
        """Whether a store with no copies may take this catalog. It might be another deployment's."""
        peers = self._peers.values()
        bound = [peer for peer in peers if greeting.stores.get(peer.site) == peer.store]
        if any(peer.catalog in (None, catalog) for peer in bound):
            return True
        return not any(peer.has_copies or peer.catalog not in (None, catalog) for peer in peers)

    async def _learn_stores(self, owner: Owner, greeting: Greeting) -> None:
        if greeting.serial < owner.serial:  # overtaken, or from a restored catalog
            return
        known = greeting.stores.get(self._site)
        self.confirmed = known == self._store.id
        if self.confirmed:
            self._denials.clear()
        elif known is not None:
            self._deny(_CONTROLLER, known)
        if (greeting.stores, greeting.serial) != (owner.stores, owner.serial):
            await self._store.check_identity()
            await self._save(Owner(FORMAT, owner.catalog, greeting.stores, greeting.serial))

    async def _save(self, owner: Owner) -> None:
        await self._store.write_note(NOTE, msgspec.json.encode(owner))
        self.owner = owner

    def _deny(self, who: str, known_store: str) -> None:
        was_serving = self.refusal is None
        self._denials[who] = known_store
        if was_serving and self.refusal:
            log.error("this site serves nothing", extra={"cause": self.refusal})

    def _note_foreigner(self, catalog: str | None) -> None:
        self.foreign_at = self._clock()
        if self._logged_at is None or abs(self.foreign_at - self._logged_at) > FOREIGNER_SECONDS:
            self._logged_at = self.foreign_at
            log.error(
                "refused a foreign controller; give each deployment its own mqtt.prefix or, if this store's "
                "catalog was lost, run `dynrep recover`",
                extra={"its_catalog": (catalog or "unnamed")[:64], "owner": self.catalog},
            )
