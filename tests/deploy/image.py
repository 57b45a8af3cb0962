"""Follows the Dockerfile's first stage without Docker: a wheel, installed outside the checkout."""

import functools
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.servers.process import ROOT, scratch_folder
from tests.servers.server import clean_environment

DEPLOY = ROOT / "deploy"
# Whichever test first needs the image waits for the package registry.
may_install = pytest.mark.timeout(900)


class Image(NamedTuple):
    bin: Path
    wheel: Path
    entrypoint: list[str]


def stages():
    """Each stage's instructions, as (keyword, rest)."""
    found = []
    for line in (DEPLOY / "Dockerfile").read_text().replace("\\\n", "").splitlines():
        if line and not line.startswith("#"):
            if line.startswith("FROM"):
                found.append([])
            found[-1].append(tuple(line.split(None, 1)))
    return found


def copy_context(folder):
    rules = [line for line in (ROOT / ".dockerignore").read_text().splitlines() if not line.startswith("#")]
    assert rules[0] == "*"
    folder.mkdir()
    for name in (rule[1:] for rule in rules if rule.startswith("!")):
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(ROOT / name, folder)


def run(*command, **options):
    """Its output. A failure shows all that it wrote."""
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def outside_environment():
    """For what runs from the image. It cannot see the checkout, and it keeps the bytecode that it makes."""
    return {name: value for name, value in clean_environment().items() if not name.startswith("PYTHON")}


@functools.cache
def image():
    folder, (build, final) = scratch_folder("image"), stages()
    copy_context(folder / "src")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    environment.pop("PYTHONPATH", None)
    environment["PIP_COMPILE"] = "false"  # most modules are never imported here
    for keyword, script in build:
        if keyword == "RUN":
            for path in ("/opt/dynrep", "/wheels"):
                script = script.replace(path, f"{folder}{path}")
            run("sh", "-c", script, cwd=folder / "src", env=environment)
    shutil.rmtree(folder / "src")
    (wheel,) = (folder / "wheels").iterdir()
    return Image(folder / "opt/dynrep/bin", wheel, json.loads(dict(final)["ENTRYPOINT"]))
