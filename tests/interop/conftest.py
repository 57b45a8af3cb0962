import pytest

from tests.interop.azurite import Azurite


@pytest.fixture(scope="session")
def azurite():
    with Azurite() as server:
        yield server
