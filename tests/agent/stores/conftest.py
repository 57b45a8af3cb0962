import contextlib

import pytest

from controller.agent.state import take_charge
from controller.config.site import SiteSection
from tests.agent.stand_in import bucket_keys
from tests.agent.stores import raw_s3


class Place:
    """Room for stores, and the hands of someone who uses it without an agent."""

    def opened(self, name="a", below="data", **keys):
        return take_charge(name, SiteSection(storage=1, **self.keys(name, below) | keys))


class FolderPlace(Place):
    def __init__(self, folder):
        self.root = folder / "root"

    def keys(self, name, below):
        (self.root / below).mkdir(parents=True, exist_ok=True)
        return {"store": self.root / below}

    def write(self, name, content):
        path = self.root / "data" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)

    def read(self, name):
        with contextlib.suppress(FileNotFoundError):
            return (self.root / "data" / name).read_bytes()

    def delete(self, name):
        (self.root / "data" / name).unlink()

    def names(self):
        found = [str(path.relative_to(self.root / "data")) for path in self.root.rglob("*") if path.is_file()]
        return sorted(name for name in found if not name.startswith(".dynrep/"))


class BucketPlace(Place):
    def __init__(self, folder, s3):
        self.folder, self.s3, self.bucket = folder, s3, s3.create_bucket()

    def keys(self, name, below):
        return bucket_keys(self.s3, self.folder / name, self.bucket, below)

    def request(self, method, name, **options):
        return raw_s3.request(self.s3, method, f"{self.bucket}/data/{name}", **options)

    def write(self, name, content, headers=None):
        assert self.request("PUT", name, body=content, headers=headers)[0].status == 200

    def read(self, name):
        response, body = self.request("GET", name)
        return body if response.status == 200 else None

    def delete(self, name):
        self.request("DELETE", name)

    def names(self):
        found = [key.removeprefix("data/") for key in raw_s3.keys(self.s3, self.bucket)]
        return [name for name in found if not name.startswith(".dynrep/")]


@pytest.fixture
def folder_place(tmp_path):
    return FolderPlace(tmp_path)


@pytest.fixture
def bucket_place(tmp_path, s3):
    return BucketPlace(tmp_path, s3)


@pytest.fixture(params=["folder", "bucket"])
def place(request):
    return request.getfixturevalue(f"{request.param}_place")


@pytest.fixture
async def store(place):
    async with place.opened() as (store, *_):
        yield store
