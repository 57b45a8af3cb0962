"""The source of the first release. It is kept as an archive, because a shallow clone or an export lacks it.

git archive 77e8ea3 controller offline_audit policies | xz -9e > tests/upgrade/released.tar.xz
"""

import tarfile
from pathlib import Path

COMMIT = "77e8ea3"
PACKAGES = ("controller", "offline_audit", "policies")
ARCHIVE = Path(__file__).with_name("released.tar.xz")


def files_in(archive):
    """Each file's bytes, by its path."""
    return {member.name: archive.extractfile(member).read() for member in archive if member.isfile()}


def released_files():
    with tarfile.open(ARCHIVE) as archive:
        return files_in(archive)


def unpack_release(folder):
    for name, content in released_files().items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    return folder
