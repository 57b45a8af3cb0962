"""Buckets with one awkward object, or with versioning."""

import pytest

from tests.agent.stand_in import bucket_keys
from tests.agent.stores import raw_s3
from tests.mistakes.installation import assert_becomes

VERSIONING = b"<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>"


@pytest.fixture
def bucket(s3):
    return s3.create_bucket()


@pytest.fixture
def live(install, s3, bucket, tmp_path):
    """The store of site b is the bucket."""
    live = install(sites={"a": 1, "b": 2})
    keys = bucket_keys(s3, tmp_path / "agent", bucket)
    live.configure(**{"sites.b": {key: str(value) for key, value in keys.items()}})
    return live


def put(s3, path, headers=None):
    assert raw_s3.request(s3, "PUT", path, body=b"bytes", headers=headers)[0].status == 200


def test_case_15_an_object_with_accents_in_its_headers_is_imported_and_moved(live, s3, bucket):
    objects = {
        "disposition": {"Content-Disposition": 'attachment; filename="résumé.pdf"'.encode()},
        "type": {"Content-Type": "text/plain; name=é".encode()},
        "metadata": {"x-amz-meta-author": "Zoë".encode()},
        "plain": None,
    }
    for name, headers in objects.items():
        put(s3, f"{bucket}/{name}", headers)
    live.start()
    assert live.json("import", "--site", "b")["objects"] == len(objects)
    live.wait_for_copies(b=len(objects))
    live.assert_verifies()
    live.succeed("drain", "b")
    live.wait_for_files({("a", name): b"bytes" for name in objects})


def test_case_16_a_key_with_a_control_character_is_imported_and_hides_no_other(live, s3, bucket):
    names = ["Icon\r", "report", "photos/cat", "tab\there"]
    for name in names:
        put(s3, f"{bucket}/{name}")
    live.start()
    assert live.json("import", "--site", "b")["objects"] == len(names)
    live.wait_for_copies(b=len(names))
    assert [live.read("a", name) for name in names] == [b"bytes"] * len(names)


def test_case_18_check_and_status_say_that_a_versioned_bucket_frees_nothing(live, s3, bucket):
    raw_s3.configure(s3, bucket, "versioning=", VERSIONING)
    checked = live.start().command("check")
    assert checked.returncode == 1
    assert "a drop frees nothing" in checked.stdout
    assert_becomes(lambda: "keeps old versions" in live.succeed("status"), True)
