"""Amazon's error codes, and which of them each of the agent's own errors means."""

import logging

from controller.agent.namespace import ConditionFailedError, NoSuchObjectError
from controller.agent.ports import PeerError
from controller.agent.stores.base import ArchivedError, BadNameError, ChangedError, StoreError

log = logging.getLogger(__name__)

# Any other code has the status 400.
_STATUSES = {
    "AccessDenied": 403,
    "InvalidAccessKeyId": 403,
    "InvalidObjectState": 403,
    "RequestTimeTooSkewed": 403,
    "SignatureDoesNotMatch": 403,
    "NoSuchBucket": 404,
    "NoSuchKey": 404,
    "NoSuchUpload": 404,
    "MethodNotAllowed": 405,
    "BucketNotEmpty": 409,
    "MissingContentLength": 411,
    "PreconditionFailed": 412,
    "InvalidRange": 416,
    "InternalError": 500,
    "NotImplemented": 501,
    "ServiceUnavailable": 503,
    "SlowDown": 503,
}
_MAX_MESSAGE_CHARACTERS = 1000


class S3Error(Exception):
    def __init__(self, code: str, message: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(f"{code}: {message}")
        self.code = code
        self.message = message[:_MAX_MESSAGE_CHARACTERS]
        self.status = _STATUSES.get(code, 400)
        self.headers = headers or {}


def not_implemented(what: str) -> S3Error:
    return S3Error("NotImplemented", f"dynrep does not implement {what}.")


def precondition_failed() -> S3Error:
    return S3Error("PreconditionFailed", "At least one of the request's conditions does not hold.")


def as_s3_error(error: Exception) -> S3Error:
    """What to tell the client. An error that nobody expected is logged, and its text is kept back."""
    match error:
        case S3Error():
            return error
        case NoSuchObjectError():
            return S3Error("NoSuchKey", "The specified key does not exist.")
        case ConditionFailedError():
            return precondition_failed()
        case BadNameError():
            return S3Error("InvalidArgument", str(error))
        case ArchivedError():
            return S3Error("InvalidObjectState", str(error))
        case StoreError() | ChangedError() | PeerError():
            return S3Error("ServiceUnavailable", str(error), {"Retry-After": "1"})
        case ConnectionError():
            return S3Error("IncompleteBody", "The connection was lost.")
    log.error("an S3 request failed", exc_info=error)
    return S3Error("InternalError", "The agent failed. Its log says why.")
