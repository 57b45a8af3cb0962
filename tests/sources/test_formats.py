"""CloudTrail, CloudFront, Cloud Storage, Azure, MinIO's audit log and web servers' logs."""

import json

import pytest

from controller.sources.event_json import RejectedError
from controller.sources.files.tally import Tally
from controller.sources.requests import Ignored
from tests.sources.files.reading import load_text, read
from tests.sources.samples import (
    TIME,
    azure_classic_line,
    azure_line,
    cloudfront_line,
    cloudtrail_line,
    cloudtrail_record,
    combined_line,
    gcs_line,
    minio_audit_line,
)
from tests.sources.test_logs import event, parse

US = {"default_site": "us"}
FAILED, OTHER, ONE_VERSION = Ignored.FAILED, Ignored.OTHER_OPERATION, Ignored.ONE_VERSION
WRITE, UNSIZED_WRITE, DELETE = event(op="write"), event(op="write", size=0), event(op="delete", size=0)
JSON_API = "/storage/v1/b/media/o"


def whole(name="a.bin", size=4096):
    """A read in a log that gives only the bytes sent."""
    return event(name, size, sent=size)


CASES = {
    "cloudtrail": [
        (cloudtrail_line(), whole()),
        (json.dumps(cloudtrail_record()), whole()),
        (json.dumps({"source": "aws.s3", "detail": cloudtrail_record()}), whole()),
        (cloudtrail_line(parameters={"key": "a b+%20"}), whole("a b+%20")),
        (cloudtrail_line(extra={"objectSize": 9000}), event(size=9000, sent=4096)),
        (cloudtrail_line("PutObject", {"bytesTransferredIn": 4096}), WRITE),
        (cloudtrail_line("CompleteMultipartUpload", {"bytesTransferredIn": 300}), UNSIZED_WRITE),
        (cloudtrail_line("DeleteObject"), DELETE),
        (cloudtrail_line("DeleteObject", parameters={"versionId": "old"}), ONE_VERSION),
        (cloudtrail_line("DeleteObject", userAgent="[dynrep]"), Ignored.AGENT),
        (cloudtrail_line(errorCode="NoSuchKey"), FAILED),
        (cloudtrail_line("HeadObject"), OTHER),
        (cloudtrail_line("DeleteObjects"), OTHER),
        (cloudtrail_line(eventSource="other.amazonaws.com", requestParameters={"key": {"id": 1}}), OTHER),
    ],
    "cloudfront": [
        (cloudfront_line(), whole()),
        (cloudfront_line(path="/a%2520b%25C3%25A9%2525"), whole("a bé%")),
        (cloudfront_line(path="/"), whole("index.html")),
        (cloudfront_line(lengths="- - -"), whole(size=4400)),
        (cloudfront_line(sent=900, result="Error"), event(sent=900)),
        (cloudfront_line(status=206, lengths="100 900 999"), event(size=1000, sent=100)),
        (cloudfront_line(result="Hit"), Ignored.CACHE_HIT),
        (cloudfront_line(status="000"), FAILED),
        (cloudfront_line("DELETE"), OTHER),
    ],
    "gcs": [
        (gcs_line(), whole()),
        (gcs_line(key="a, b%20"), whole("a, b%20")),
        (gcs_line("PUT"), WRITE),
        (gcs_line("DELETE", status=204), DELETE),
        (gcs_line("GET", "storage.objects.get", f"{JSON_API}/a%2Fb?alt=media", key="a%2Fb"), whole("a/b")),
        (gcs_line("GET", "storage.objects.get", f"{JSON_API}/a.bin?alt=json"), OTHER),
        (
            gcs_line(
                "POST", "storage.objects.insert", f"/upload{JSON_API}?uploadType=media&name=a.bin", key=""
            ),
            WRITE,
        ),
        (gcs_line("POST", "storage.objects.insert", f"/upload{JSON_API}?uploadType=resumable"), OTHER),
        (gcs_line("PUT", uri="/media/a.bin?upload_id=1", status=308), FAILED),
        (gcs_line("PUT", uri="/media/a.bin?acl"), OTHER),
        (gcs_line("DELETE", uri="/media/a.bin?uploadId=1", status=204), OTHER),
        (gcs_line("DELETE", uri="/media/a.bin?generation=1", status=204), ONE_VERSION),
        (gcs_line("DELETE", agent="dynrep,gzip(gfe)"), Ignored.AGENT),
        (gcs_line("HEAD", "GET_Object"), OTHER),
        (gcs_line(status=404), FAILED),
    ],
    "azure": [
        (azure_line(), whole()),
        (json.dumps({"records": [json.loads(azure_line(status="200"))]}), whole()),
        (azure_line(path="a%2520b", objectKey="/account/media/a%20b"), whole("a%20b")),
        (azure_line(path="a%20b", objectKey="/account/media/a%20b"), whole("a b")),
        (azure_line(path="a%20b?sig=x", objectKey=""), whole("a b")),
        (azure_line(status=206, downloadRange="bytes=1000-9999"), event(size=5096, sent=4096)),
        (azure_line("PutBlob", 201, requestBodySize=4096), WRITE),
        (azure_line("PutBlockList", 201, requestBodySize=300), UNSIZED_WRITE),
        (azure_line("DeleteBlob", 202), DELETE),
        (azure_line("DeleteBlob", 202, "a.bin?snapshot=1"), ONE_VERSION),
        (azure_line("DeleteFile", 202, serviceType="file"), OTHER),
        (azure_line(status="Unknown"), FAILED),
        (azure_classic_line(), whole()),
        (azure_classic_line(key="a&amp;b"), whole("a&b")),
        (azure_classic_line("PutBlob", 201, received=4096), WRITE),
        (azure_classic_line("CopyBlobSource", 202), OTHER),
    ],
    "minio_audit": [
        (minio_audit_line(), whole()),
        (minio_audit_line(responseHeader={"Content-Length": "4096"}), event()),
        (
            minio_audit_line(call={"statusCode": 206}, responseHeader={"Content-Range": "bytes 0-4095/9000"}),
            event(size=9000, sent=4096),
        ),
        (minio_audit_line("PutObject", {"rx": 4096}), WRITE),
        (
            minio_audit_line(
                "PutObject", {"rx": 4300}, requestHeader={"X-Amz-Decoded-Content-Length": "4096"}
            ),
            WRITE,
        ),
        (minio_audit_line("CopyObject", {"object": "source"}, requestPath="/media/a.bin"), UNSIZED_WRITE),
        (minio_audit_line("CopyObject", requestHeader={"X-Amz-Copy-Source": "/media/a.bin"}), OTHER),
        (minio_audit_line("DeleteObject"), DELETE),
        (minio_audit_line("DeleteObject", requestQuery={"versionId": "old"}), ONE_VERSION),
        (
            minio_audit_line("DeleteMultipleObjects", {"object": "x", "objects": [{"objectName": "a.bin"}]}),
            DELETE,
        ),
        (minio_audit_line("DeleteObject", {"object": "data/.dynrep/trash/a"}), Ignored.AGENT),
        (minio_audit_line(call={"statusCode": 404}), FAILED),
    ],
    "combined": [
        (combined_line(), whole()),
        (combined_line(rest=""), whole()),
        (combined_line(rest=' "-" "a \\"b\\"" "10.0.0.1" rt=0.1'), whole()),
        (combined_line(client="www.example.com:443 10.1.2.3"), whole()),
        (combined_line("GET http://example.com/a.bin?v=2"), whole()),
        (combined_line('GET /a%20\\x22\\xC3\\xA9\\" b HTTP/1.1'), whole('a "é" b')),
        (combined_line("GET /%FF HTTP/1.1"), whole("%FF")),
        (combined_line("GET /docs/ HTTP/2.0"), whole("docs/index.html")),
        (combined_line(result="200 -"), whole(size=0)),
        (combined_line("\\x16\\x03\\x01", "400 157"), FAILED),
        (combined_line(result="304 0"), FAILED),
        (combined_line("DELETE /a.bin HTTP/1.1"), OTHER),
    ],
}


@pytest.mark.parametrize(
    ("log", "line", "expected"),
    [pytest.param(log, *case, id=f"{log}-{n}") for log in CASES for n, case in enumerate(CASES[log])],
)
def test_a_message_and_a_file_mean_the_same(log, line, expected):
    tally = Tally()
    events = read(line, tally, US)
    if isinstance(expected, Ignored):
        assert (parse(log, line), events, tally.ignored_by_cause) == (None, [], {expected: 1})
        return
    assert parse(log, line) == expected
    [found] = events
    assert all(getattr(found, name) == getattr(expected, name) for name in expected.__struct_fields__)


@pytest.mark.parametrize("log", CASES)
def test_our_own_events_may_share_the_topic(log):
    line = json.dumps({"time": TIME, "object": "cs-uri-stem", "site": "us", "size": 4096, "op": "import"})
    assert parse(log, line) == event("cs-uri-stem", op="import")


@pytest.mark.parametrize("log", CASES)
def test_a_line_that_was_cut_is_rejected(log):
    with pytest.raises(RejectedError):
        parse(log, CASES[log][0][0][:50])


@pytest.mark.parametrize(
    ("log", "line"),
    [
        ("gcs", gcs_line("DELETE", agent="GCS Lifecycle Management")),
        ("azure", azure_line("DeleteBlob", 202, userAgentHeader="xAzure/1.0 ObjectLifeCycleScanner/0.50")),
        ("minio_audit", minio_audit_line("ILMExpiry", {"statusCode": 0}, userAgent="")),
        ("cloudtrail", cloudtrail_line("DeleteObject", userAgent="AWS Internal")),
    ],
    ids=range(4),
)
def test_a_doubtful_delete_counts_in_a_file_and_not_on_a_topic(log, line):
    assert parse(log, line) is None
    [deleted] = read(line, source=US)
    assert (deleted.op, deleted.via, deleted.replay_only) == ("delete", "log", True)


def test_a_header_says_which_columns_a_file_has():
    cloudfront = "#Version: 1.0\n#Fields: sc-status cs-uri-stem date time sc-bytes cs-method\n"
    cloudfront += "200\t/a.bin\t2024-03-04\t12:00:00\t4096\tGET\n"
    gcs = "cs_object,cs_operation,time_micros,cs_method,cs_uri,sc_status,cs_bytes,sc_bytes\n"
    gcs += f"a.bin,GET_Object,{TIME}000000,GET,/media/a.bin,200,0,4096\n"
    as_json = {"date": "2024-03-04", "time": "12:00:00", "sc-bytes": "4096", "sc-status": 200}
    as_json |= {"cs-method": "GET", "cs-uri-stem": "/a.bin"}
    for content in (cloudfront, gcs, gcs.replace(",", ";"), json.dumps(as_json)):
        assert load_text(content, source=US) == [event()]


@pytest.mark.parametrize(
    "content",
    ['{"Records":[]}', '{"digestStartTime":"2024"}', '"bucket","storage_byte_hours"\n"media","5"\n'],
)
def test_the_files_that_lie_beside_a_log_hold_nothing(content):
    assert read(content, source=US) == []


def test_a_large_or_indented_cloudtrail_file():
    records = [cloudtrail_record(resources=[{"type": "AWS::S3::Object"}])] * 400
    indented = json.dumps(records, indent=0)
    for content in (
        json.dumps({"Records": records}, indent=2),
        f'{{"Records": {indented}}}',
        json.dumps({"Records": records}),
    ):
        assert load_text(content, source=US) == [event()] * 400


def test_an_edge_places_a_read_but_holds_no_object():
    found = parse(
        "cloudfront", cloudfront_line(result="Hit"), regions={"eu-west": ["FRA"]}, count_cache_hits=True
    )
    assert (found.site, found.served_by) == ("eu-west", None)


def test_an_azure_location_is_a_region_however_it_is_spelled():
    assert parse("azure", azure_line(), regions={"eu-west": ["westeurope"]}).served_by == "eu-west"
