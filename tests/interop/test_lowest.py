"""Runs dynrep on the lowest Python and the lowest release of each dependency that pyproject.toml allows."""

import pkgutil
import tomllib

import pytest
from packaging.requirements import Requirement

from controller.cli import commands
from tests.agent.stand_in import bucket_keys
from tests.deploy.image import may_install, run
from tests.interop.minio import Minio
from tests.interop.rounds import OBJECTS, SITES, deploy_on, import_move_and_verify
from tests.servers.dynrep import Dynrep
from tests.servers.process import ROOT

pytestmark = may_install

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = ["azure", "demo", "gcs", "msk", "paper", "parquet", "postgres"]
VENV = ROOT / ".cache/venv-lowest"


def lowest_pins():
    wanted = [*PROJECT["dependencies"]]
    for extra in EXTRAS:
        wanted += PROJECT["optional-dependencies"][extra]
    pins = []
    for requirement in map(Requirement, wanted):
        (lowest,) = (bound.version for bound in requirement.specifier if bound.operator in (">=", "=="))
        pins.append(f"{requirement.name}[{','.join(requirement.extras)}]=={lowest}")
    return pins


@pytest.fixture(scope="module")
def python():
    """The venv is kept until a bound changes."""
    pins = lowest_pins()
    installed = VENV / "pins.txt"
    if not installed.exists() or installed.read_text().split() != pins:
        lowest_python = f"python{PROJECT['requires-python'].removeprefix('>=')}"
        run(ROOT / ".cache/interop/bin" / lowest_python, "-m", "venv", "--clear", VENV)
        run(VENV / "bin/python", "-m", "pip", "install", "--quiet", *pins)
        installed.write_text("\n".join(pins))
    return VENV / "bin/python"


@pytest.fixture
def lowest(python):
    with Dynrep(python=python) as command:
        yield command


def test_the_demo_runs(lowest):
    done = lowest.run("demo", "--duration", 10)
    assert done.returncode == 0
    assert "Traceback" not in done.stdout + done.stderr


def test_every_command_has_its_help(lowest):
    names = [module.name.rstrip("_") for module in pkgutil.iter_modules(commands.__path__)]
    assert "import" in names
    for command in [[], *([name] for name in names)]:
        done = lowest.run(*command, "--help")
        assert (done.returncode, "Usage:" in done.stdout) == (0, True), command


def test_a_round_on_buckets_works(lowest, tmp_path, kafka, mosquitto):
    with Minio() as minio:
        keys = {
            site: bucket_keys(minio, tmp_path / f"{site}-agent", minio.create_bucket(site)) for site in SITES
        }
        live = deploy_on(keys, lowest, tmp_path, kafka, mosquitto)
        for name, content in OBJECTS.items():
            minio.as_user("PUT", f"costly/{name}", content, {"x-amz-meta-author": "Zoë".encode()})
        assert import_move_and_verify(live, minio.objects).stop() == 0
