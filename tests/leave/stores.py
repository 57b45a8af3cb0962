"""Stores as their owner sees them without dynrep: plain files, or botocore."""

import json

from tests.agent.stand_in import bucket_keys
from tests.s3.clients import client, keys_in, read

CONTENT_HEADERS = (
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
)


class Folder:
    keeps_headers = False

    def __init__(self, root):
        root.mkdir(parents=True, exist_ok=True)
        self.root = root
        self.keys = {"store": str(root)}
        self.state = root / ".dynrep"

    def put(self, key, content):
        (self.root / key).parent.mkdir(parents=True, exist_ok=True)
        (self.root / key).write_bytes(content)

    def remove(self, key):
        (self.root / key).unlink()

    def contents(self):
        files = (path for path in self.root.rglob("*") if path.is_file())
        return {str(path.relative_to(self.root)): path.read_bytes() for path in files}


class Bucket:
    keeps_headers = True

    def __init__(self, s3, folder, prefix="data/", name=None):
        self.name = name or s3.create_bucket()
        self.prefix = prefix
        self.keys = {key: str(value) for key, value in bucket_keys(s3, folder, self.name, prefix).items()}
        self.state = folder / "state"
        self.s3 = client(s3.endpoint, {"access_key_id": s3.access_key, "secret_access_key": s3.secret_key})

    def at(self, key):
        return {"Bucket": self.name, "Key": self.prefix + key}

    def put(self, key, content, **options):
        self.s3.put_object(**self.at(key), Body=content, **options)

    def remove(self, key):
        self.s3.delete_object(**self.at(key))

    def contents(self):
        keys = keys_in(self.s3, self.name, Prefix=self.prefix)
        return {key.removeprefix(self.prefix): read(self.s3, self.name, key) for key in keys}

    def headers(self, key):
        found = self.s3.head_object(**self.at(key))["ResponseMetadata"]["HTTPHeaders"]
        return {n: value for n, value in found.items() if n in CONTENT_HEADERS or n.startswith("x-amz-meta-")}

    def open_uploads(self):
        uploads = self.s3.list_multipart_uploads(Bucket=self.name).get("Uploads", [])
        return sorted(upload["Key"].removeprefix(self.prefix) for upload in uploads)


def saved_in(folder):
    """The bytes and the headers that `--save-to` has received, each by its key."""
    contents = {}
    headers = {}
    for index in folder.glob("*/index.jsonl"):
        lines = [json.loads(line) for line in index.read_bytes().splitlines()]
        for line in lines:
            headers[line["key"]] = line["headers"]
            if line["file"]:
                contents[line["key"]] = (index.parent / line["file"]).read_bytes()
        named = {line["file"] for line in lines if line["file"]}
        assert {path.name for path in index.parent.iterdir()} == {"index.jsonl", *named}
    return contents, headers
