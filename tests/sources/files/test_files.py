"""Files as people save them give the same events as a clean one, or a message that names the place."""

import bz2
import gzip
import io
import json
import lzma
from datetime import UTC, datetime

import pyarrow
import pyarrow.parquet
import pytest
import zstandard

from controller.errors import UsageError
from controller.sources.files.lines import MAX_LINE_CHARS
from controller.sources.files.tally import Tally
from policies.events import Event
from tests.sources.files.reading import read

HEADER = "time,object,site,size\n"
CLEAN = HEADER + "1709553600,café €,us,4096\n1709553612.5,007,eu-west,1234567\n1709553700,NA,us,0\n"
EVENTS = [
    Event(1709553600, "café €", "us", 4096),
    Event(1709553612.5, "007", "eu-west", 1234567),
    Event(1709553700, "NA", "us", 0),
]
RECORDS = [{"time": e.time, "object": e.object, "site": e.site, "size": e.size} for e in EVENTS]
JSONL = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)
ZSTD = zstandard.compress(CLEAN.encode())


def parquet(records):
    file = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(records), file)
    return file.getvalue()


SAVED = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";").replace(".5", ",5").replace("4096", "4096,0"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "case and padding": CLEAN.replace(HEADER, " Time,OBJECT ,Site,size \n").replace(",us,", ", US ,"),
    "title": f'sep=,\n"Reads; March, 2024\n,,,\n\n{CLEAN}',
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n \n"),
    "extra columns": "".join(f"x,{line},\n" for line in CLEAN.splitlines()),
    "joined files": CLEAN.replace("1709553700", f"\ufeff{HEADER}1709553700"),
    "milliseconds": CLEAN.replace("600,", "600000,").replace("612.5", "612500").replace("700,", "700000,"),
    "iso": CLEAN.replace("1709553600", "2024-03-04T13:00:00+01:00").replace(
        "1709553612.5", "2024-03-04 12:00:12.5"
    ),
    "database dates": CLEAN.replace("1709553600", "2024/3/4 12:00 UTC"),
    "float sizes": CLEAN.replace("4096", "4096.0").replace("1234567", "1.234567E+06"),
    "grouped sizes": CLEAN.replace("4096", '"4,096"').replace("1234567", "1 234 567"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd frames": zstandard.compress(CLEAN[:30].encode()) + zstandard.compress(CLEAN[30:].encode()),
    "jsonl": JSONL,
    "jsonl in utf-16": JSONL.replace("\n", "\r\n\r\n").encode("utf-16"),
    "jsonl with other keys": JSONL.replace('"time"', '"format": 7, "Time"').replace("4096", '"4096"'),
    "indented json": "\n".join(json.dumps(record, indent=2) for record in RECORDS),
    "parquet": parquet(RECORDS),
    "parquet timestamps": parquet([r | {"time": datetime.fromtimestamp(r["time"], UTC)} for r in RECORDS]),
    "gzipped parquet": gzip.compress(parquet(RECORDS)),
}


@pytest.mark.parametrize("way", SAVED)
def test_the_same_events(way):
    assert read(SAVED[way]) == EVENTS


WRONG = {
    "line 2: time: '03/04/2024' is ambiguous": HEADER + "03/04/2024,a,us,1\n",
    "line 2: time: 20240304120000.0 is neither": HEADER + "20240304120000,a,us,1\n",
    "line 2: time: nan": HEADER + "NaN,a,us,1\n",
    "line 2: time: '1_0'": HEADER + "1_0,a,us,1\n",
    "line 2: size: '1.000' could be 1000 or 1": "time;object;site;size\n1;a;us;1.000\n",
    "line 5: size: -1": CLEAN + "1,a,us,-1\n",
    "line 5: size: 1.5": CLEAN + "1,a,us,1.5\n",
    "line 5: site: 'mars' is not in the config": CLEAN + "1,a,mars,1\n",
    "line 5: object: the name is empty": CLEAN + "1,,us,1\n",
    "line 5: object: the name is longer": CLEAN + f"1,{'é' * 513},us,1\n",
    "line 5: object: .* not text": CLEAN.encode() + b"1,\x81,us,1\n",
    "line 5: 5 cells, where the header has 4": CLEAN + "1,a,b,us,1\n1,a,us\n",
    "line 4: site": HEADER + '1,"two\nlines",us,1\n1,a,mars,1\n',
    "line 2: a quote is not closed": HEADER + '1,"a,us,1\n2,b,us,1\n',
    "line 2: op: 'peek'": "time,object,site,size,op\n1,a,us,1,peek\n",
    "line 30002: site": HEADER + "1,some-object,us,1\n" * 30_000 + "1,a,mars,1\n",
    "line 2: no column 'object' among 'time', 'key'.*--column object=NAME": "Title\ntime,key,site,size\n",
    "line 1: two columns are named 'size'": "time,object,site,size,Size\n",
    "line 2: longer than": HEADER + "x" * (MAX_LINE_CHARS + 1),
    "line 4: not JSON": JSONL + '{"time": 1} {"time": 2}\n',
    "line 1: size: neither": '{"time": 1, "object": "a", "site": "us", "size": true}',
    "line 1: a JSON array": json.dumps(RECORDS),
    "line 1: recorded in format 3 by a newer": json.dumps({"format": 3, "partition": 0, "offset": 0}),
    "row 4: site": parquet([*RECORDS, RECORDS[0] | {"site": "mars"}]),
    "cannot be read as Parquet": parquet(RECORDS)[:-20],
    "damaged or cut short: Compressed": gzip.compress(CLEAN.encode())[:-12],
    "damaged or cut short: it ends": ZSTD[:-5],
    "Excel workbook": b"PK\x03\x04 and so on",
    "not utf-16 text": CLEAN.encode("utf-16")[:-1],
}


@pytest.mark.parametrize("message", WRONG)
def test_the_message_names_file_place_and_cause(message):
    with pytest.raises(UsageError, match=f"trace.*{message}"):
        read(WRONG[message])


def test_bad_rows_are_skipped_only_on_request_and_counted():
    tally = Tally(skip_bad_rows=True)
    assert read(CLEAN.replace("\n", '\nbad\n1,"a"b,us,1\n', 2), tally) == EVENTS
    assert tally.rejected == 4


def test_names_keep_their_spaces_and_case():
    names = ["a", "A", " a", "a ", "7", "7.0", "null"]
    assert [event.object for event in read(HEADER + "".join(f"1,{name},us,1\n" for name in names))] == names


def test_sent_and_served_by():
    records = [
        RECORDS[0] | {"sent": 7, "served_by": "eu-west"},
        RECORDS[0] | {"sent": None, "served_by": None},
    ]
    first = Event(1709553600, "café €", "us", 4096, sent=7, served_by="eu-west")
    assert read(parquet(records)) == read("\n".join(map(json.dumps, records))) == [first, EVENTS[0]]
    table = "time,object,site,size,sent\n1,a,us,9,7\n2,a,us,9,\n3,a,us,9,0\n"
    assert [event.sent for event in read(table)] == [7, None, 0]


def test_a_recording_of_format_1():
    lines = [
        '{"format":1,"partition":0,"offset":0,"time":1.0,"object":"a","site":"us","size":5,'
        '"served_remotely":true}',
        '{"format":1,"partition":0,"offset":1,"rejected":"malformed","detail":"empty","raw":null}',
    ]
    tally = Tally()
    assert read("\n".join(lines), tally) == [Event(1, "a", "us", 5)]
    assert (tally.rejected, tally.served_remotely) == (1, True)


def test_ops_and_versions():
    rows = "op,version,time,object,site,size\nImport,,1,a,us,5\nwrite,01,2,a,us,6\ndelete,,3,a,us,\n"
    assert read(rows) == [
        Event(1, "a", "us", 5, "import"),
        Event(2, "a", "us", 6, "write", "01"),
        Event(3, "a", "us", 0, "delete"),
    ]


@pytest.mark.parametrize("content", [CLEAN, JSONL])
def test_other_column_names(content):
    renamed = content.replace("object", "Key").replace("size", "size in bytes")
    assert read(renamed, columns={"object": "key", "size": "Size in bytes"}) == EVENTS


def test_another_code_page():
    assert read((HEADER + "1,файл,us,1\n").encode("cp1251"), encoding="cp1251")[0].object == "файл"


def test_a_table_with_no_site_gets_random_ones_on_request():
    rows = "time,object,size\n" + "".join(f"{time},a,1\n" for time in range(40))
    with pytest.raises(UsageError, match="--random-sites"):
        read(rows)
    assert {event.site for event in read(rows, source={"random_seed": 1})} == {"us", "eu-west"}
