import pytest

from tests.system.deployment import Deployment


@pytest.fixture
def live(dynrep, tmp_path, kafka, mosquitto):
    return Deployment(dynrep, tmp_path, kafka, mosquitto, sites={"a": 1, "b": 2}, partitions=1)
