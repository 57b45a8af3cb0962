import itertools

import pytest

from controller.agent import reserve
from tests.leave.stopped import Stopped
from tests.leave.stores import Bucket, Folder


@pytest.fixture(params=["folder", "bucket"])
def new_store(request, tmp_path):
    numbers = itertools.count()
    if request.param == "folder":
        return lambda: Folder(tmp_path / f"store-{next(numbers)}")
    s3 = request.getfixturevalue("s3")
    bucket = s3.create_bucket()

    def new_bucket():
        name = f"store-{next(numbers)}"
        return Bucket(s3, tmp_path / name, f"{name}/", bucket)

    return new_bucket


@pytest.fixture
def stopped(tmp_path, new_store):
    return Stopped(tmp_path, home=new_store(), away=new_store())


@pytest.fixture(autouse=True)
def _small_reserve(monkeypatch):
    monkeypatch.setattr(reserve, "MAX_BYTES", 4096)
