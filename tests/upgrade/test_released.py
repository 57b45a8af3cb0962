import io
import subprocess
import tarfile

import pytest

from tests.servers.process import ROOT
from tests.upgrade.released import ARCHIVES, PACKAGES, files_in, released_files


@pytest.mark.parametrize("commit", ARCHIVES)
def test_the_archive_is_the_released_commit(commit):
    try:
        tar = subprocess.run(["git", "archive", commit, *PACKAGES], cwd=ROOT, capture_output=True, check=True)
    except (FileNotFoundError, subprocess.CalledProcessError):
        pytest.skip(f"this checkout has no history that reaches {commit}")
    with tarfile.open(fileobj=io.BytesIO(tar.stdout)) as archive:
        assert released_files(commit) == files_in(archive)
