"""The source of the releases. Each is kept as an archive, because a shallow clone or an export lacks it.

git archive COMMIT controller offline_audit policies | xz > tests/upgrade/NAME.tar.xz
"""

import tarfile
from pathlib import Path

FIRST = "77e8ea3"
SECOND = "406e53f"
PACKAGES = ("controller", "offline_audit", "policies")
ARCHIVES = {FIRST: "released.tar.xz", SECOND: "second.tar.xz"}


def files_in(archive):
    """Each file's bytes, by its path."""
    return {member.name: archive.extractfile(member).read() for member in archive if member.isfile()}


def released_files(commit):
    with tarfile.open(Path(__file__).with_name(ARCHIVES[commit])) as archive:
        return files_in(archive)


def unpack_release(folder, commit=FIRST):
    for name, content in released_files(commit).items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    return folder
