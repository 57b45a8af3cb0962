"""Log lines in each store's format."""

import json

TIME = 1709553600  # of every sample


def s3_line(**changes):
    fields = {
        "bucket": "media",
        "address": "10.1.2.3",
        "user": "arn:aws:iam::1:user/app",
        "operation": "REST.GET.OBJECT",
        "key": "a.bin",
        "uri": '"GET /a.bin HTTP/1.1"',
        "status": "200 -",
        "sizes": "4096 4096",
        "agent": '"-" "curl/8.5"',
        "version": "-",
        "host": "media.s3.eu-west-1.amazonaws.com",
    }
    return (
        "owner {bucket} [04/Mar/2024:13:00:00 +0100] {address} {user} REQUEST {operation} {key} {uri}"
        " {status} {sizes} 9 8 {agent} {version} HOSTID= SigV4 CIPHER AuthHeader {host} TLSv1.3 - -"
    ).format(**fields | changes)


def minio_line(name="s3:ObjectAccessed:Get", key="a.bin", agent="curl/8.5", region="", records=1, **stored):
    record = {
        "eventName": name,
        "eventTime": "2024-03-04T12:00:00.000Z",
        "awsRegion": region,
        "requestParameters": {"sourceIPAddress": "10.1.2.3"},
        "s3": {"bucket": {"name": "media"}, "object": {"key": key, "size": 4096} | stored},
        "source": {"host": "10.1.2.3", "userAgent": agent},
    }
    return json.dumps({"EventName": name, "Key": "media/not-this", "Records": [record] * records})


def ibm_line(rest="GET.OBJECT a.bin 4096 0 99"):
    return f"{TIME}000 REST.{rest}"


def cloudtrail_record(name="GetObject", extra=None, parameters=None, **changes):
    return {
        "eventTime": "2024-03-04T12:00:00Z",
        "eventSource": "s3.amazonaws.com",
        "eventName": name,
        "awsRegion": "eu-west-1",
        "sourceIPAddress": "10.1.2.3",
        "userAgent": "[curl/8.5]",
        "userIdentity": {"type": "IAMUser", "arn": "arn:aws:iam::1:user/app"},
        "requestParameters": {"bucketName": "media", "key": "a.bin"} | (parameters or {}),
        "responseElements": None,
        "additionalEventData": {"bytesTransferredIn": 0.0, "bytesTransferredOut": 4096.0} | (extra or {}),
    } | changes


def cloudtrail_line(*args, **changes):
    return json.dumps({"Records": [cloudtrail_record(*args, **changes)]})


def cloudfront_line(method="GET", path="/a.bin", status=200, result="Miss", sent=4400, lengths="4096 - -"):
    return (
        f"2024-03-04 12:00:00 FRA56-C1 {sent} 10.1.2.3 {method} d1.example.net {path} {status} - curl/8.5 - -"
        f" {result} id cdn.example.com https 90 0.02 - TLSv1.3 CIPHER {result} HTTP/2.0 - - 5000 0.01"
        f" {result} image/png {lengths}"
    ).replace(" ", "\t")


def gcs_line(
    method="GET", operation=None, uri="/media/a.bin", status=200, key="a.bin", agent="curl/8.5", count=4096
):
    received, sent = (0, count) if method == "GET" else (count, 0)
    cells = [
        f"{TIME}000000",
        "10.1.2.3",
        1,
        "",
        method,
        uri,
        status,
        received,
        sent,
        20,
        "storage.googleapis.com",
    ]
    cells += ["", agent, "id", operation or f"{method}_Object", "media", key]
    return ",".join(f'"{cell}"' for cell in cells)


def azure_line(name="GetBlob", status=200, path="a.bin", **properties):
    record = {
        "time": "2024-03-04T12:00:00.0000000Z",
        "category": "StorageRead",
        "operationName": name,
        "statusCode": status,
        "callerIpAddress": "10.1.2.3:50123",
        "location": "West Europe",
        "properties": {
            "userAgentHeader": "curl/8.5",
            "serviceType": "blob",
            "objectKey": "/account/media/a.bin",
            "responseBodySize": 4096,
        }
        | properties,
        "uri": f"https://account.blob.core.windows.net:443/media/{path}",
    }
    return json.dumps(record)


def azure_classic_line(name="GetBlob", status=200, key="a.bin", received=0):
    return (
        f"1.0;2024-03-04T12:00:00.0000000Z;{name};Success;{status};9;8;authenticated;account;account;blob;"
        f'"https://account.blob.core.windows.net/media/x?a=1&amp;b=2";"/account/media/{key}";id;0;10.1.2.3:4362;'
        f'2020-02-10;283;{received};354;4096;{received};;;""0x8D"";Monday, 04-Mar-24 11:00:00 GMT;;'
        '"curl/8.5 (X11; Linux)";;"id"'
    )


def minio_audit_line(name="GetObject", call=None, **changes):
    api = {"name": name, "bucket": "media", "object": "a.bin", "statusCode": 200, "rx": 0, "tx": 4096}
    record = {"version": "1", "time": "2024-03-04T12:00:00.000000000Z", "api": api | (call or {})}
    return json.dumps(record | {"remotehost": "10.1.2.3", "userAgent": "curl/8.5"} | changes)


def combined_line(
    request="GET /a.bin HTTP/1.1", result="200 4096", rest=' "-" "curl/8.5"', client="10.1.2.3"
):
    return f'{client} - - [04/Mar/2024:13:00:00 +0100] "{request}" {result}{rest}'
