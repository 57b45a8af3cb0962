from tests.deploy.image import DEPLOY, run
from tests.servers.process import find_program


def test_the_dockerfile_passes_hadolint():
    assert run(find_program("hadolint"), DEPLOY / "Dockerfile") == ""
