"""The store suite and the bucket's own tests, on MinIO."""

import pytest

from tests.agent.stores.conftest import bucket_place, store
from tests.agent.stores.test_bucket import *
from tests.agent.stores.test_contract import *
from tests.agent.stores.test_usage import test_a_bucket_counts_every_request_that_its_server_sees
from tests.interop.minio import Minio


@pytest.fixture(scope="module")
def s3():
    with Minio() as server:
        yield server
