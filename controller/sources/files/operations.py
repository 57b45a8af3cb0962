"""The words that a table may use for an operation: dynrep's own, HTTP's methods and the stores' names."""

import re
from typing import get_args

from controller.sources.formats import azure, cloudtrail, gcs, minio, s3
from policies.events import Op

OWN_OPS: dict[str, Op] = {op: op for op in get_args(Op)} | {"": "read"}
_METHODS: dict[str, Op | None] = {
    "get": "read",
    "download": "read",
    "put": "write",
    "upload": "write",
    **dict.fromkeys(("r", "downloaded"), "read"),
    **dict.fromkeys(("w", "create", "created", "uploaded", "written"), "write"),
    **dict.fromkeys(("remove", "removed", "deleted"), "delete"),
    **dict.fromkeys(("head", "post", "options", "patch", "list", "purge", "connect", "trace")),
}
_NOTIFICATIONS = minio.OPS | {f"s3:{name}": op for name, op in minio.OPS.items()}
_GCS_AUDIT_OPS: dict[str, Op] = {"storage.objects.create": "write"}
_STORE_OPS = {
    name.lower(): op
    for name, op in (s3.OPS | cloudtrail.OPS | azure.OPS | gcs.OPS | _GCS_AUDIT_OPS | _NOTIFICATIONS).items()
}
_STORE_NAME = re.compile(
    r"(rest|batch|website|soap|s3|storage)\.[\w.]+"
    r"|(s3:)?(object|lifecycle)\w+:\w+"
    r"|(get|put|head|post|list|delete|copy|create|complete|abort|upload|restore|select|set|query|lease)"
    r"\w*(object|blob|block|bucket|container|part)\w*"
)
# A column that holds one of these words is probably the operation's.
TELLING_WORDS = {
    word for word, op in (OWN_OPS | _METHODS | _STORE_OPS).items() if op in ("write", "delete")
} | {"head"}


def is_store_operation(word: str) -> bool:
    return word in _STORE_OPS or _STORE_NAME.fullmatch(word) is not None


def op_of(word: str) -> Op | None:
    """None for a lower-case word that is no demand. Raises `KeyError` for an unknown one."""
    if word in OWN_OPS:
        return OWN_OPS[word]
    if is_store_operation(word):
        return _STORE_OPS.get(word)
    return _METHODS[word]
