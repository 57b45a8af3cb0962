"""Leaving on MinIO, which holds other keys than SeaweedFS does, and on Azurite, which has no S3 copy."""

from types import SimpleNamespace

import pytest

from tests.interop.minio import Minio
from tests.leave.stopped import Stopped
from tests.leave.stores import Bucket
from tests.leave.test_stores import (  # noqa: F401
    EXPIRES,
    HEADERS,
    test_a_copy_gets_the_headers_that_dynrep_had_packed_and_an_original_is_not_touched,
    test_a_name_gets_its_key_once_nothing_is_in_the_way,
    test_an_object_too_large_to_copy_is_uploaded_again,
    test_no_awkward_name_is_lost_or_harms_another,
)


@pytest.fixture(scope="module")
def s3():
    with Minio() as server:
        yield server


@pytest.fixture
def stopped(tmp_path, s3):
    return Stopped(tmp_path, home=Bucket(s3, tmp_path))


async def test_leaving_for_azure(tmp_path, azurite):
    container = azurite.create_container()
    keys = {key: str(value) for key, value in azurite.site_keys(tmp_path, container).items()}
    stopped = Stopped(tmp_path, home=SimpleNamespace(keys=keys))
    async with stopped.agent() as agent:
        for name in ("plain", "x/.dynrep/y", "a//b"):
            await agent.keep(name, name.encode(), HEADERS | EXPIRES)

    await stopped.leave()

    assert sorted(container.list_blob_names()) == ["plain", "x/.dynrep/y"]
    for name in ("plain", "x/.dynrep/y"):
        blob = container.download_blob(name)
        assert blob.readall() == name.encode()
        assert blob.properties.metadata == {"colour": "blue"}
        assert blob.properties.content_settings.content_type == "text/plain"
    lost = {"plain": EXPIRES, "x/.dynrep/y": EXPIRES, "a//b": HEADERS | EXPIRES}
    assert stopped.saved() == ({"a//b": b"a//b"}, lost)
