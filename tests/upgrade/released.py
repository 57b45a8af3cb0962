"""The source of the first release, from this repository's history."""

import subprocess

from tests.servers.process import ROOT

COMMIT = "77e8ea3"
PACKAGES = ("controller", "offline_audit", "policies")


class NoReleaseError(Exception):
    """This checkout does not reach back to the release, as a shallow clone or a source archive does not."""


def unpack_release(folder):
    try:
        archive = subprocess.run(["git", "archive", COMMIT, *PACKAGES], cwd=ROOT, capture_output=True)
    except FileNotFoundError:
        raise NoReleaseError(f"git is needed to get the release {COMMIT}") from None
    if archive.returncode:
        raise NoReleaseError(f"this checkout lacks the release {COMMIT}: {archive.stderr.decode().strip()}")
    folder.mkdir(exist_ok=True)
    subprocess.run(["tar", "-x", "-f", "-", "-C", folder], input=archive.stdout, check=True)
    return folder
