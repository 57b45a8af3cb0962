"""The steps of docs/leaving.md on a real deployment, whose result is then read without dynrep."""

import json

import aiomqtt
import pytest

from tests.leave.stores import Bucket, Folder, saved_in
from tests.mistakes.installation import Installation
from tests.s3.clients import PART_BYTES, client, upload_parts
from tests.s3.sites import turn_on_s3, wait_for_s3
from tests.servers.process import HOST, run_blocking, wait_until
from tests.system.deployment import content

DESCRIBED = {
    "ContentType": "image/png",
    "CacheControl": "max-age=60",
    "ContentDisposition": 'attachment; filename="cat.png"',
    "ContentEncoding": "identity",
    "ContentLanguage": "en",
    "Expires": "Thu, 01 Jan 2099 00:00:00 GMT",
    "Metadata": {"owner": "Ann Lee"},
}
HEADERS = {
    "content-type": "image/png",
    "cache-control": "max-age=60",
    "content-disposition": 'attachment; filename="cat.png"',
    "content-encoding": "identity",
    "content-language": "en",
    "expires": "Thu, 01 Jan 2099 00:00:00 GMT",
    "x-amz-meta-owner": "Ann Lee",
}


async def retained_topics(mosquitto, prefix):
    """A broker sends them before anything that is published later."""
    topics = []
    async with aiomqtt.Client(HOST, mosquitto.port) as listener:
        await listener.subscribe(f"{prefix}/#")
        await listener.publish(f"{prefix}/end")
        async for message in listener.messages:
            if not message.retain:
                return topics
            topics.append(message.topic)


@pytest.mark.parametrize(("target", "min_copies"), [("folder", 1), ("bucket", 2)])
def test_every_object_ends_in_one_plain_store(dynrep, tmp_path, kafka, mosquitto, s3, target, min_copies):
    other = "bucket" if target == "folder" else "folder"
    sites = {"folder": 1, "bucket": 1}
    top = {"trash_seconds": 3600, "min_copies": min_copies, "keep_origin": True}
    live = Installation(dynrep, tmp_path, kafka, mosquitto, sites=sites, partitions=1, top=top)
    stores = {"folder": Folder(tmp_path / "folder"), "bucket": Bucket(s3, tmp_path / "bucket")}
    live.configure(**{"sites.bucket": stores["bucket"].keys})
    urls = turn_on_s3(live, bucket="media")
    live.start()
    wait_for_s3(urls)
    here = client(urls[target])
    there = client(urls[other])
    leave = ["leave", target, "--save-to", tmp_path / "saved"]

    objects = {name: content(name, 100) for name in ("cats/é +1.png", "x/.dynrep/y", "a//b", "born here")}
    for name, data in objects.items():
        (here if name == "born here" else there).put_object(Bucket="media", Key=name, Body=data, **DESCRIBED)
    parts = [content("first", PART_BYTES), content("second", PART_BYTES)]
    there.complete_multipart_upload(**upload_parts(there, "media", "large", parts, **DESCRIBED))
    objects["large"] = b"".join(parts)
    upload_parts(there, "media", "unfinished", [b"part"])
    there.put_object(Bucket="media", Key="deleted", Body=b"deleted")
    live.wait_for_copies(**({target: 1, other: 5} if min_copies == 1 else dict.fromkeys(sites, 6)))
    there.delete_object(Bucket="media", Key="deleted")
    live.wait_for_copies(**({target: 1, other: 4} if min_copies == 1 else dict.fromkeys(sites, 5)))

    refused = live.command(*leave, "--yes")
    assert (refused.returncode, refused.stdout) == (2, "")
    assert "stop every agent first" in refused.stderr

    live.stop()
    live.configure(top={"min_copies": 1, "keep_origin": False})
    live.start()
    live.succeed("drain", other)
    wait_until(lambda: "drained and empty" in live.succeed("status"), "the drain")
    live.assert_verifies()
    live.stop()

    refused = live.command(*leave, "--yes")
    assert refused.returncode == 1
    assert "--empty-trash:\n    deleted" in refused.stderr
    declined = live.command(*leave, "--empty-trash", input="n\n")
    assert declined.returncode == 1
    for planned in ("5 objects", "    a//b: ", "for good:\n    deleted", "discarded:\n    unfinished"):
        assert planned in declined.stdout
    assert ("x-amz-meta-owner of 4 objects" in declined.stdout) == (target == "folder")

    # As on two machines, and the target last.
    live.succeed(*leave, "--site", other, "--empty-trash", "--yes")
    report = json.loads(live.succeed(*leave, "--site", target, "--empty-trash", "--yes", "--json"))

    assert list(report["sites"][target]["saved"]) == ["a//b"]
    saved, saved_headers = saved_in(tmp_path / "saved")
    assert saved == {"a//b": objects.pop("a//b")}
    assert stores[target].contents() == objects
    assert stores[other].contents() == {}
    if target == "bucket":
        assert {name: stores[target].headers(name) for name in objects} == dict.fromkeys(objects, HEADERS)
    assert saved_headers == dict.fromkeys([*saved, *(objects if target == "folder" else [])], HEADERS)
    assert not any(store.state.exists() for store in stores.values())
    bucket = stores["bucket"]
    folders = bucket.s3.list_objects_v2(Bucket=bucket.name, Prefix=bucket.prefix, Delimiter="/")
    assert {"Prefix": "data/.dynrep/"} not in folders.get("CommonPrefixes", [])
    assert run_blocking(retained_topics(mosquitto, live.sections["mqtt"]["prefix"])) == []
    assert live.succeed(*leave).count("nothing of dynrep is left") == 2
