import pytest

from tests.audit.world import World


@pytest.fixture(params=["sqlite", "postgres"])
def url(request):
    return request.getfixturevalue("postgres").create_database() if request.param == "postgres" else None


@pytest.fixture
def world(tmp_path):
    return World(tmp_path)
