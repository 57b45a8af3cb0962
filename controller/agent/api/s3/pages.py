"""What the listings share: their limit, and how they write keys."""

from collections.abc import Mapping
from urllib.parse import quote

from controller.agent.api.s3.call import Call
from controller.agent.api.s3.documents import XmlText, echo, leaf, node
from controller.agent.api.s3.errors import S3Error
from controller.agent.api.s3.request import whole_number

MAX_PAGE = 1000


def page_limit(query: Mapping[str, str], parameter: str) -> int:
    return min(whole_number(query.get(parameter) or str(MAX_PAGE), parameter), MAX_PAGE)


class Listing:
    """The part of a bucket that a listing asks for."""

    def __init__(self, call: Call, limit_parameter: str) -> None:
        query = call.request.query
        self.prefix = call.listed_prefix()  # of the names
        self.delimiter = query.get("delimiter", "")
        self.limit = page_limit(query, limit_parameter)
        self._bucket_prefix = call.bucket_prefix(call.request.bucket)
        self._encoding = query.get("encoding-type")
        if self._encoding not in (None, "url"):
            raise S3Error("InvalidArgument", "encoding-type must be url.")

    def name_of(self, key: str) -> str:
        """For a marker. The empty one comes before every name."""
        return self._bucket_prefix + key if key else ""

    def key_of(self, name: str) -> str:
        return name[len(self._bucket_prefix) :]

    def key_leaf(self, tag: str, name: str) -> XmlText:
        key = self.key_of(name)
        return leaf(tag, quote(key) if self._encoding else key)

    def echo(self, tag: str, text: str | None) -> XmlText:
        return echo(tag, quote(text) if text and self._encoding else text)

    def prefix_leaf(self, tag: str = "Prefix") -> XmlText:
        return self.echo(tag, self.key_of(self.prefix))

    def lightly_encoded_prefix_leaf(self) -> XmlText:
        """Some clients decode the prefix of a V1 listing and some do not. This suits both where it can."""
        prefix = self.key_of(self.prefix)
        if self._encoding:
            prefix = "".join(quote(letter) if _needs_quoting(letter) else letter for letter in prefix)
        return echo("Prefix", prefix)

    def shared_leaves(self) -> XmlText:
        return XmlText(self.echo("Delimiter", self.delimiter or None) + leaf("EncodingType", self._encoding))

    def common_prefixes(self, prefixes: list[str]) -> XmlText:
        return XmlText(
            "".join(node("CommonPrefixes", self.key_leaf("Prefix", prefix)) for prefix in prefixes)
        )


def _needs_quoting(letter: str) -> bool:
    return letter in "%+" or not (letter.isprintable() or letter in "\t\n")
