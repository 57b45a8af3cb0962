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
