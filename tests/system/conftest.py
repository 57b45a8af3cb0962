import random

import pytest

from tests.system.deployment import Deployment, event


@pytest.fixture
def deploy(dynrep, tmp_path, kafka, mosquitto):
    return lambda **options: Deployment(dynrep, tmp_path, kafka, mosquitto, **options)


@pytest.fixture(scope="session")
def workload():
    """Reads, writes and deletes, at distinct times."""
    draw = random.Random(1)
    return [
        event(
            f"o{int(draw.paretovariate(0.5)) % 200}",
            draw.choice("abc"),
            draw.randint(1, 1000),
            draw.choices(["read", "write", "delete"], [200, 10, 1])[0],
            at=1000 + index / 10,
        )
        for index in range(6000)
    ]
