"""The S3 API. It only speaks the protocol: the objects are those of a `Namespace`.

`server` takes a request through `request`, `signature` and `routing` to the file for its group of calls.
"""

from controller.agent.api.s3.server import serving_s3

__all__ = ["serving_s3"]
