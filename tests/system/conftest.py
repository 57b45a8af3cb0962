import pytest

from tests.system.deployment import Deployment


@pytest.fixture
def deploy(dynrep, tmp_path, kafka, mosquitto):
    return lambda **options: Deployment(dynrep, tmp_path, kafka, mosquitto, **options)
