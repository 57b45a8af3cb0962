"""Restarts, full disks, damaged files, slow stores and failures in the middle of an answer."""

import http.client
import json
import shutil

import pytest
from botocore.exceptions import ClientError

from controller.agent.api.s3 import slow_answers, uploads
from controller.agent.stores.base import ChangedError, StoreError
from tests.s3.clients import client, read, refused, send, send_signed, upload_of, upload_parts
from tests.s3.memory import Served
from tests.servers.process import wait_until


def files_of(served):
    return sorted(path.name for path in (served.folder / "dynrep-uploads").rglob("*") if path.is_file())


def test_an_upload_outlives_a_restart_and_one_of_a_later_format_is_left_alone(tmp_path):
    served = Served(tmp_path, bucket="bucket")
    with served:
        s3 = client(served.url)
        kept = upload_parts(s3, "bucket", "k", [b"part"], Metadata={"m": "1"})
        later = upload_parts(s3, "bucket", "later", [b"part"])
    record = tmp_path / "dynrep-uploads" / later["UploadId"] / "upload.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"format": uploads.FORMAT + 1}))
    (tmp_path / "dynrep-uploads/incoming/half-a-part").write_bytes(b"x")
    with served:
        s3 = client(served.url)
        assert [upload["Key"] for upload in s3.list_multipart_uploads(Bucket="bucket")["Uploads"]] == ["k"]
        s3.complete_multipart_upload(**kept)
        answer = s3.get_object(Bucket="bucket", Key="k")
        assert (answer["Body"].read(), answer["Metadata"]) == (b"part", {"m": "1"})
    assert files_of(served) == ["00001", "upload.json"]
    assert record.exists()


def test_only_an_idle_upload_is_abandoned(tmp_path):
    with Served(tmp_path, bucket="bucket", abandon_upload_seconds=1) as served:
        s3 = client(served.url)
        busy = upload_of(upload_parts(s3, "bucket", "busy", []))
        upload_parts(s3, "bucket", "idle", [b"x"])

        def one_is_abandoned():
            s3.upload_part(**busy, PartNumber=2, Body=b"x")
            return served.metric("abandoned_uploads_total") == 1

        wait_until(one_is_abandoned, "an upload to be abandoned")
        assert files_of(served) == ["00002", "upload.json"]
        assert served.metric("open_uploads") == 1


@pytest.mark.parametrize("damage", [lambda file: b"P" + file[1:], lambda file: file[:-1], lambda _: b""])
def test_a_damaged_part_never_becomes_an_object(served, damage):
    s3 = client(served.url)
    completion = upload_parts(s3, "bucket", "k", [b"part"])
    path = served.folder / "dynrep-uploads" / completion["UploadId"] / "00001"
    path.write_bytes(damage(path.read_bytes()))
    with refused(400, "InvalidPart"):
        s3.complete_multipart_upload(**completion)
    assert served.namespace.contents == {}
    s3.upload_part(**upload_of(completion), PartNumber=1, Body=b"part")
    s3.complete_multipart_upload(**completion)
    assert read(s3, "bucket", "k") == b"part"


def test_a_full_disk_refuses_parts_but_not_an_abort(served, monkeypatch):
    s3 = client(served.url)
    upload = upload_of(upload_parts(s3, "bucket", "k", [b"x"]))
    nearly_full = shutil.disk_usage(served.folder)._replace(free=uploads.SPARE_BYTES + 10)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: nearly_full)
    with refused(503, "ServiceUnavailable"):
        s3.upload_part(**upload, PartNumber=2, Body=b"x" * 11)
    s3.upload_part(**upload, PartNumber=3, Body=b"x" * 10)
    assert files_of(served) == ["00001", "00003", "upload.json"]
    s3.abort_multipart_upload(**upload)
    assert files_of(served) == []


def test_open_uploads_are_bounded(served, monkeypatch):
    monkeypatch.setattr(uploads, "MAX_UPLOADS", 1)
    s3 = client(served.url)
    s3.create_multipart_upload(Bucket="bucket", Key="k")
    with refused(503, "SlowDown"):
        s3.create_multipart_upload(Bucket="bucket", Key="k")


def test_a_slow_completion_tells_its_failure_in_the_body_and_keeps_the_parts(served, monkeypatch):
    monkeypatch.setattr(slow_answers, "PULSE_SECONDS", 0.02)
    s3 = client(served.url)
    completion = upload_parts(s3, "bucket", "k", [b"part"])
    served.namespace.put_seconds = 0.2
    served.namespace.put_error = StoreError("the store is away")
    with pytest.raises(ClientError, match=r"ServiceUnavailable.*the store is away"):
        s3.complete_multipart_upload(**completion)
    served.namespace.put_error = None
    assert s3.complete_multipart_upload(**completion)["ETag"].endswith('-1"')
    copied = send_signed("PUT", f"{served.url}/bucket/copy", {"x-amz-copy-source": "bucket/k"})
    assert b"?>\n " in copied.body
    assert served.namespace.contents == {"bucket/k": b"part", "bucket/copy": b"part"}
    counts = [
        served.metric("requests_total", call="CompleteMultipartUpload", result=result)
        for result in ("unavailable", "ok")
    ]
    assert counts == [1, 1]


def test_bad_bytes_are_never_a_whole_answer(served):
    s3 = client(served.url)
    s3.put_object(Bucket="bucket", Key="small", Body=b"x")
    s3.put_object(Bucket="bucket", Key="large", Body=b"x" * 2**20)
    served.namespace.error_after_first_chunk = ChangedError("the checksum is wrong")
    assert send_signed("GET", f"{served.url}/bucket/small").error == (503, "ServiceUnavailable")
    with pytest.raises((http.client.IncompleteRead, ConnectionError)):
        send_signed("GET", f"{served.url}/bucket/large")
    with refused(503, "ServiceUnavailable"):
        s3.copy_object(Bucket="bucket", Key="copy", CopySource="bucket/large")
    assert "bucket/copy" not in served.namespace.contents


def test_a_site_that_may_not_serve_says_so(served):
    served.refusal = StoreError("this is the wrong store")
    assert send_signed("GET", f"{served.url}/").error == (503, "ServiceUnavailable")


def test_an_unexpected_error_is_logged_and_not_shown(served, caplog):
    served.namespace.put_error = RuntimeError("a private detail")
    answer = send_signed("PUT", f"{served.url}/bucket/k")
    assert answer.error == (500, "InternalError")
    assert b"a private detail" not in answer.body
    assert "a private detail" in caplog.text
    assert answer.headers["x-amz-request-id"].encode() in answer.body


def test_a_request_that_is_not_http_stays_out_of_the_log(served, caplog):
    assert send("GET", f"{served.url}/?X-Amz-Signature=secret&long={'x' * 20_000}").status == 400
    assert caplog.text == ""


def test_a_damaged_source_is_not_copied(served):
    s3 = client(served.url)
    s3.put_object(Bucket="bucket", Key="k", Body=b"right")
    upload = upload_of(upload_parts(s3, "bucket", "copy", []))
    served.namespace.contents["bucket/k"] = b"wrong"
    with refused(503, "ServiceUnavailable"):
        s3.copy_object(Bucket="bucket", Key="copy", CopySource="bucket/k")
    with refused(503, "ServiceUnavailable"):
        s3.upload_part_copy(**upload, PartNumber=1, CopySource="bucket/k")
    assert list(served.namespace.contents) == ["bucket/k"]
    assert "Parts" not in s3.list_parts(**upload)
