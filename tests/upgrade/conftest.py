import pytest

from tests.mistakes.conftest import install  # noqa: F401
from tests.upgrade.released import NoReleaseError, unpack_release


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    try:
        return unpack_release(tmp_path_factory.mktemp("released"))
    except NoReleaseError as error:
        pytest.skip(str(error))
