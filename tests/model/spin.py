"""Has spin search every state of `drops.pml`."""

import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

from tests.servers.process import find_program

MODEL = Path(__file__).with_name("drops.pml")
# README.md explains these.
SWITCHES = {
    "COMMANDS": 3,
    "VERSIONS": 2,
    "MAKE_WAY": 0,
    "ENOUGH_VOUCHES": 3,
    "VOUCH_WHILE_DROPPING": 0,
    "DROP_ANY_VERSION": 0,
}
SIGNS_OF_A_PARTIAL_SEARCH = ("Search not completed", "max search depth too small", "out of memory", "MEMLIM")


class Search(NamedTuple):
    output: str

    @property
    def broken(self):
        """The text of the assertion that failed, if one did."""
        found = re.search(r"assertion violated (.*) \(at depth", self.output)
        return found and found[1]

    @property
    def is_proof(self):
        is_whole = not any(sign in self.output for sign in SIGNS_OF_A_PARTIAL_SEARCH)
        return is_whole and "Full statespace search" in self.output and "errors: 0\n" in self.output

    @property
    def unreached(self):
        """The statements that no run came to, but for the ends of the endless loops."""
        statements = re.findall(r'drops\.pml:\d+, state \d+, "(.*)"', self.output)
        return [statement for statement in statements if statement != "-end-"]


def search(folder, min_copies, optimize=False, max_depth=10_000, **switches):
    """Optimizing pays only for a search that goes to its end."""
    values = SWITCHES | {"K": min_copies} | switches
    shutil.copy(MODEL, folder)
    _run(
        folder,
        find_program("spin"),
        *(f"-D{name}={value}" for name, value in values.items()),
        "-a",
        MODEL.name,
    )
    level = "-O1" if optimize else "-O0"
    _run(folder, find_program("gcc"), level, "-w", "-DSAFETY", "-DNOREDUCE", "-o", "pan", "pan.c")
    # -E: a run ends with every process waiting, once the commands and the versions are used up.
    return Search(_run(folder, folder / "pan", "-E", "-w22", f"-m{max_depth}"))


def _run(folder, *command):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
