"""The requests and reads that commands leave out, on MinIO."""

from tests.agent.stores.conftest import bucket_place
from tests.agent.stores.test_neighbours import *
from tests.agent.stores.test_shortcuts import *
from tests.interop.test_minio_store import s3
