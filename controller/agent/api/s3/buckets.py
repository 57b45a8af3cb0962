"""ListBuckets, CreateBucket, HeadBucket, GetBucketLocation and DeleteBucket."""

import contextlib
import re

from aiohttp import web

from controller.agent.api.s3.call import Call
from controller.agent.api.s3.dates import iso_date
from controller.agent.api.s3.documents import XmlText, echo, leaf, node, owner, root, xml_response
from controller.agent.api.s3.errors import S3Error, not_implemented
from controller.agent.api.s3.listing import read_token, write_token
from controller.agent.api.s3.request import whole_number
from controller.agent.namespace import ConditionFailedError

MAX_LISTED = 10_000
_LABEL = r"[a-z0-9]([a-z0-9-]*[a-z0-9])?"
_NAME = re.compile(rf"{_LABEL}(\.{_LABEL})*")
_ADDRESS = re.compile(r"[0-9]+(\.[0-9]+){3}")


async def list_buckets(call: Call) -> web.StreamResponse:
    query = call.request.query
    region = call.settings.region
    limit = whole_number(query.get("max-buckets", str(MAX_LISTED)), "max-buckets", 1, MAX_LISTED)
    after = read_token(query.get("continuation-token", ""))
    created_at = (
        await call.namespace.buckets() if call.settings.bucket is None else {call.settings.bucket: 0.0}
    )
    if query.get("bucket-region", region) != region:
        created_at = {}
    later = sorted(
        bucket
        for bucket in created_at
        if bucket > after and bucket.startswith(query.get("prefix", "")) and call.sees_bucket(bucket)
    )

    def entry(bucket: str) -> XmlText:
        date = leaf("CreationDate", iso_date(created_at[bucket]))
        return node("Bucket", echo("Name", bucket), date, leaf("BucketRegion", region))

    document = root(
        "ListAllMyBucketsResult",
        owner(),
        node("Buckets", *map(entry, later[:limit])),
        leaf("ContinuationToken", write_token(later[limit - 1]) if len(later) > limit else None),
        echo("Prefix", query.get("prefix")),
    )
    return xml_response(document)


async def create_bucket(call: Call) -> web.StreamResponse:
    """Making a bucket again succeeds and changes nothing, as in Amazon's first region."""
    bucket = call.request.bucket
    if not 3 <= len(bucket) <= 63 or not _NAME.fullmatch(bucket) or _ADDRESS.fullmatch(bucket):
        rule = "3 to 63 small letters, digits, dots and dashes, as in a host's name"
        raise S3Error("InvalidBucketName", f"A bucket's name must have {rule}.")
    configuration = await call.document("CreateBucketConfiguration")
    for setting in [] if configuration is None else configuration:
        # Clients name their region by themselves. It decides nothing: the policy places each object.
        if setting.tag != "LocationConstraint" and len(setting):
            raise not_implemented(f"{setting.tag} for a bucket")
    if call.settings.bucket is None:
        if not call.sees_bucket(bucket) or await call.namespace.bucket_created_at(bucket) is None:
            _check_owns_bucket(call)
        if _owns_bucket(call):
            await call.namespace.create_bucket(bucket)
    elif bucket != call.settings.bucket:
        raise S3Error("AccessDenied", f"This deployment serves the one bucket {call.settings.bucket}.")
    return web.Response(headers={"Location": f"/{bucket}"})


async def head_bucket(call: Call) -> web.StreamResponse:
    await call.require_bucket()
    return web.Response(headers={"x-amz-bucket-region": call.settings.region})


async def get_bucket_location(call: Call) -> web.StreamResponse:
    await call.require_bucket()
    region = call.settings.region  # the config allows no markup in it
    return xml_response(root("LocationConstraint", XmlText("" if region == "us-east-1" else region)))


async def delete_bucket(call: Call) -> web.StreamResponse:
    bucket = call.request.bucket
    await call.require_bucket()
    if call.settings.bucket is not None:
        raise S3Error("AccessDenied", "This bucket is set in the config, and cannot be deleted.")
    _check_owns_bucket(call)
    try:
        await call.namespace.delete_bucket(bucket)
    except ConditionFailedError:
        raise S3Error("BucketNotEmpty", "The bucket that you tried to delete is not empty.") from None
    for upload in call.uploads.under(call.bucket_prefix(bucket)):
        with contextlib.suppress(S3Error):  # its client has ended it meanwhile
            await call.uploads.abort(upload)
    return web.Response(status=204)


def _owns_bucket(call: Call) -> bool:
    """Whether the key reaches every name in it."""
    return call.bucket_prefix(call.request.bucket).startswith(call.signed.key.prefix)


def _check_owns_bucket(call: Call) -> None:
    if not _owns_bucket(call):
        raise S3Error("AccessDenied", "Only a key that reaches all of a bucket can create or delete it.")
