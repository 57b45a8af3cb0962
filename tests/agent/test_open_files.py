import subprocess
import sys

import pytest

from tests.servers.process import ROOT

SCRIPT = """
import resource, sys
from controller.process import open_files
open_files.WANTED = 500
resource.setrlimit(resource.RLIMIT_NOFILE, tuple(map(int, sys.argv[1:])))
open_files.allow_many_open_files()
print(resource.getrlimit(resource.RLIMIT_NOFILE)[0])
"""


@pytest.mark.parametrize(("soft", "hard", "raised"), [(100, 1000, 500), (100, 300, 300), (700, 1000, 700)])
def test_the_limit_rises_as_far_as_is_allowed_and_never_falls(soft, hard, raised):
    command = [sys.executable, "-c", SCRIPT, str(soft), str(hard)]
    assert int(subprocess.check_output(command, cwd=ROOT)) == raised
