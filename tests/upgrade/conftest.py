import pytest

from tests.mistakes.conftest import install  # noqa: F401
from tests.upgrade.released import unpack_release


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    return unpack_release(tmp_path_factory.mktemp("released"))
