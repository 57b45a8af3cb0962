"""Finds which column of a table holds each field."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from controller.errors import UsageError
from controller.sources.event_json import RejectedError

EVENT_FIELDS = ("time", "object", "site", "size", "op", "version", "sent", "served_by", "via")
# These describe a request in a table that was exported from a log.
LOG_FIELDS = ("status", "error_code", "cache_status", "client", "bucket", "region", "user", "user_agent",
              "request", "version_id")  # fmt: skip
FIELDS = EVENT_FIELDS + LOG_FIELDS
# The usual names of the optional fields, by `_squeeze`. To overlook one of these would change a price in
# silence, whereas a missing time, object or size is an error that names --column.
_USUAL_NAMES = {
    "op": ("operation", "operationname", "eventname", "action", "method", "httpmethod", "requestmethod",
           "clientrequestmethod", "csmethod", "verb", "httpverb", "optype", "operationtype", "eventtype",
           "requesttype", "methodname", "csoperation"),
    "sent": ("bytessent", "sentbytes", "bodybytessent", "bytestransferred", "bytestransferredout",
             "bytesread", "bytesdownloaded", "bytesout", "responsebytes", "responsesize", "responsebodysize",
             "edgeresponsebytes", "scbytes"),
    "status": ("httpstatus", "statuscode", "httpstatuscode", "responsestatus", "edgeresponsestatus",
               "scstatus", "responsecode", "httpcode"),
    "error_code": ("errorcode",),
    "cache_status": ("cachestatus", "cachecachestatus", "upstreamcachestatus", "xedgeresulttype"),
    "client": ("remoteip", "clientip", "remoteaddr", "sourceipaddress", "calleripaddress", "cip", "ip"),
    "bucket": ("bucketname",),
    "region": ("awsregion",),
    "user": ("requester",),
    "user_agent": ("useragent", "httpuseragent", "useragentheader", "clientrequestuseragent"),
    "request": ("requesturi",),
    "version_id": ("versionid",),
}  # fmt: skip


def parse_columns(flags: Sequence[str]) -> dict[str, str]:
    """From `--column FIELD=NAME` flags. An empty name says that no column holds an optional field."""
    columns = {}
    for flag in flags:
        written, equals, name = flag.partition("=")
        field = _fold(written)
        if field not in FIELDS or not equals or (not name.strip() and field in ("time", "object", "size")):
            raise UsageError(f"--column {flag}: write FIELD=NAME, with a field of {', '.join(FIELDS)}")
        columns[field] = name.strip()
    return columns


@dataclass(frozen=True)
class Layout:
    """Where a table has its fields."""

    positions: dict[str, int]  # of the fields that are columns of the file
    constants: dict[str, str]  # the fields that its folders give
    guessed_op_column: str | None  # its header, if the op's column was found by a usual name
    size_is_sent: bool  # the column given as the size has a usual name of the bytes sent
    decimal_mark: str = "."


class Columns:
    """Matches headers to fields: by `--column`, by a field's own name, or by one of its usual names."""

    def __init__(self, named: Mapping[str, str], *, needs_site: bool, places_clients: bool) -> None:
        self._named = named
        self.are_named = bool(named)
        self.are_nested = any("." in name for name in named.values())
        self._headers = {field: _fold(named.get(field, field)) for field in FIELDS if named.get(field) != ""}
        self._needs_site = needs_site
        self._places_clients = places_clients

    def locate(self, headers: Sequence[str]) -> dict[str, int]:
        """The position of each field that is among `headers`."""
        folded = [_fold(header) for header in headers]
        positions = {}
        for field, header in self._headers.items():
            if folded.count(header) > 1 and (field in EVENT_FIELDS or field in self._named):
                raise RejectedError("malformed", f"two columns are named {header!r}")
            if header in folded and (field in self._named or header not in map(_fold, self._named.values())):
                positions[field] = folded.index(header)
        unused = {_squeeze(header): at for at, header in enumerate(folded) if at not in positions.values()}
        for field, names in _USUAL_NAMES.items():
            usual = [unused[name] for name in names if name in unused]
            if usual and field not in positions and field not in self._named:
                positions[field] = usual[0]
        if not self._places_clients:
            positions.pop("client", None)
        return positions

    def required(self, found: Mapping[str, object]) -> list[str]:
        """The fields that a table must have, given those that it has."""
        needed = {"time", "object", "size"} | {field for field, name in self._named.items() if name}
        if self._needs_site and "client" not in found:
            needed.add("site")
        return [field for field in FIELDS if field in needed]

    def lacking(self, headers: Sequence[str]) -> str | None:
        """Why `headers` will not do, if so."""
        found = self.locate(headers)
        missing = [field for field in self.required(found) if field not in found]
        if not missing:
            return None
        names = ", ".join(repr(self._headers.get(field, field)) for field in missing)
        seen = ", ".join(map(repr, headers))
        fix = f"--column {missing[0]}=NAME"
        if missing == ["site"]:
            fix += ", or use --random-sites SEED"
        return f"no column {names} among {seen:.300}; name yours with {fix}"

    def has_no(self, field: str) -> bool:
        """Whether the user said that no column holds this field."""
        return field not in self._headers

    def is_chosen(self, field: str, header: str) -> bool:
        """Whether the user meant this column for the field, so that a value that does not fit is an error."""
        return self._headers.get(field) == _fold(header)


def names_bytes_sent(header: str) -> bool:
    return _squeeze(_fold(header)) in ("sent", *_USUAL_NAMES["sent"])


def _fold(header: str) -> str:
    return " ".join(header.split()).strip("\"' ").casefold()


def _squeeze(header: str) -> str:
    return "".join(filter(str.isalnum, header))
