import io
import subprocess
import tarfile

import pytest

from tests.servers.process import ROOT
from tests.upgrade.released import COMMIT, PACKAGES, files_in, released_files


def test_the_archive_is_the_released_commit():
    try:
        tar = subprocess.run(["git", "archive", COMMIT, *PACKAGES], cwd=ROOT, capture_output=True, check=True)
    except (FileNotFoundError, subprocess.CalledProcessError):
        pytest.skip(f"this checkout has no history that reaches {COMMIT}")
    with tarfile.open(fileobj=io.BytesIO(tar.stdout)) as archive:
        assert released_files() == files_in(archive)
