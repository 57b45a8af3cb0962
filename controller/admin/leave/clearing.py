"""Deletes dynrep's own files at a site, and no others: each must have a name that an agent gives its files.

A store is *sealed* first. Its marker then names no site, so no agent of any release starts on it, and nothing
new can come under `.dynrep/`. The seal also tells a later run that the checks were passed and that all which
matters has been saved, although the records are gone by then. So the marker is the last file to go.
"""

import contextlib
import re
import shutil
from pathlib import Path

import msgspec

from controller.admin.leave.plain import PlainStore
from controller.agent.spreading import spool
from controller.agent.state import DATABASE
from controller.agent.stores import marker
from controller.agent.stores.disk import on_disk
from controller.agent.stores.marker import MARKER_NOTE, MarkedStore, Marker

SEAL = "nobody: run `dynrep leave` again to finish clearing it"  # an agent's refusal quotes this
UPLOADS_FOLDER = "dynrep-uploads"
_STATE_FOLDERS = (UPLOADS_FOLDER, spool.FOLDER, "dynrep-spool")
_STATE_FILES = ("reserve", "lock", DATABASE, f"{DATABASE}-wal", f"{DATABASE}-shm")
_STORE_FILES = re.compile(
    r"store\.json|owner\.json|escaped-v1\.clashes|escaped-v1/[0-9a-f]{64}(\.name)?"
    r"|aside/[^/]+/(bytes|name)|(tmp/|probe-|try-).*",
    re.DOTALL,
)


def is_own_file(path: str) -> bool:
    """`path` is relative to `.dynrep/`, which in a folder is by default the agent's state too."""
    is_state = path in _STATE_FILES or path.partition("/")[0] in _STATE_FOLDERS
    return is_state or _STORE_FILES.fullmatch(path) is not None


def state_paths(folder: Path) -> list[Path]:
    return [folder / name for name in (*_STATE_FOLDERS, *_STATE_FILES)]


async def seal(store: MarkedStore) -> None:
    await store.check_identity()
    await store.write_note(MARKER_NOTE, msgspec.json.encode(Marker(marker.FORMAT, SEAL, store.id)))


def sealed_id(content: bytes) -> str | None:
    """The store's id, if this marker is a seal."""
    with contextlib.suppress(msgspec.DecodeError):
        found = msgspec.json.decode(content, type=Marker)
        return found.id if found.site == SEAL else None
    return None


async def clear(plain: PlainStore, state_folder: Path) -> None:
    """The store must be sealed."""
    await on_disk(_clear_state, state_folder)
    async for path in plain.own_files():
        if path != MARKER_NOTE and is_own_file(path):
            await plain.remove_own_file(path)
    await plain.remove_own_file(MARKER_NOTE)
    await plain.remove_own_folders()


def _clear_state(folder: Path) -> None:
    for name in _STATE_FOLDERS:
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(folder / name)
    for name in _STATE_FILES:
        (folder / name).unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # it is a mount point, or holds files of the user's
        folder.rmdir()
