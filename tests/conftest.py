import pytest
from hypothesis import settings

from tests.servers.dynrep import Dynrep, QuickDynrep
from tests.servers.kafka import Kafka
from tests.servers.mosquitto import Mosquitto
from tests.servers.postgres import Postgres
from tests.servers.s3 import S3

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=200, database=None)
settings.load_profile("seeded")

# These folders start first, so that no worker is left alone with a long test at the end.
SLOWEST = ["system", "faults", "mistakes", "upgrade", "deploy", "demo", "simulator"]


def pytest_collection_modifyitems(items):
    order = {folder: rank for rank, folder in enumerate(SLOWEST)}
    items.sort(key=lambda item: order.get(item.path.parent.name, len(order)))


def _shared(server):
    with server:
        yield server


@pytest.fixture(scope="session")
def kafka():
    yield from _shared(Kafka())


@pytest.fixture(scope="session")
def mosquitto():
    yield from _shared(Mosquitto())


@pytest.fixture(scope="session")
def postgres():
    yield from _shared(Postgres())


@pytest.fixture(scope="session")
def s3():
    yield from _shared(S3())


@pytest.fixture
def dynrep():
    with QuickDynrep() as command:
        yield command


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """Shows what the dynrep processes of a failed test wrote."""
    report = yield
    if report.failed and call.when != "teardown":
        for value in getattr(item, "funcargs", {}).values():
            if isinstance(value, Dynrep):
                report.sections.extend(value.outputs())
    return report
