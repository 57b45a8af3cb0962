import secrets

import pytest

from tests.s3.clients import client
from tests.s3.memory import Served
from tests.s3.sites import OTHER_KEYS


@pytest.fixture(scope="session")
def urls(tmp_path_factory):
    with Served(tmp_path_factory.mktemp("x"), keys=OTHER_KEYS, domains=["s3.test"]) as served:
        yield {"a": served.url, "b": served.url}


@pytest.fixture(scope="session")
def url(urls):
    return urls["a"]


@pytest.fixture(scope="session")
def here(urls):
    """A client of the site at which the tests write."""
    return client(urls["a"])


@pytest.fixture(scope="session")
def there(urls):
    """A client of another site."""
    return client(urls["b"])


@pytest.fixture
def bucket(here):
    name = f"bucket-{secrets.token_hex(6)}"
    here.create_bucket(Bucket=name)
    return name


@pytest.fixture
def served(tmp_path):
    """An API of its own, with the bucket `bucket`."""
    with Served(tmp_path) as api:
        api.namespace.created_at["bucket"] = 0
        yield api
