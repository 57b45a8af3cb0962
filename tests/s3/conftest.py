import secrets

import pytest

from tests.agent.stand_in import bucket_keys
from tests.s3.clients import client
from tests.s3.memory import Served
from tests.s3.sites import READER, TEAM, turn_on_s3, wait_for_s3
from tests.servers.dynrep import QuickDynrep
from tests.system.deployment import Deployment


@pytest.fixture(scope="package")
def processes():
    """A test that uses it shows their output if it fails."""
    with QuickDynrep() as command:
        yield command


@pytest.fixture(scope="package")
def live(processes, tmp_path_factory, kafka, mosquitto, s3):
    """The site `a` is a folder and `b` is a bucket. Objects move to b, and copies expire in seconds."""
    folder = tmp_path_factory.mktemp("sites")
    deployment = Deployment(processes, folder, kafka, mosquitto, sites={"a": 4, "b": 1}, partitions=1)
    in_bucket = bucket_keys(s3, folder / "b-agent", s3.create_bucket())
    keys = {"sites.b": {key: str(value) for key, value in in_bucket.items()}}
    deployment.configure(**keys, **{"s3.keys.reader": READER, "s3.keys.team": TEAM})
    return deployment


@pytest.fixture(scope="package")
def urls(live):
    urls = turn_on_s3(live, domains=["s3.test"])
    live.start_agents()
    live.start_controller()
    wait_for_s3(urls)
    return urls


@pytest.fixture(scope="package")
def url(urls):
    return urls["a"]


@pytest.fixture(scope="package")
def here(urls):
    """A client of the site at which most tests write."""
    return client(urls["a"])


@pytest.fixture(scope="package")
def there(urls):
    """A client of the other site."""
    return client(urls["b"])


@pytest.fixture
def bucket(here):
    name = f"bucket-{secrets.token_hex(6)}"
    here.create_bucket(Bucket=name)
    return name


@pytest.fixture
def served(tmp_path):
    """An API of the test's own, with the bucket `bucket`."""
    with Served(tmp_path) as api:
        api.namespace.created_at["bucket"] = 0
        yield api
