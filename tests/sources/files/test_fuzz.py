"""Damaged input gives valid events or a clear refusal. FUZZ_ROUNDS sets how hard this tries."""

import contextlib
import os
import random

import msgspec
import pytest

from controller.config.source import SourceSection
from controller.errors import UsageError
from controller.sources import make_parser
from controller.sources.event_json import EventParser, RejectedError
from controller.sources.files import delimited
from controller.sources.files.recording import event_fields
from controller.sources.files.rows import Rows
from controller.sources.files.tally import Tally
from tests.sources.files.reading import SITES, read
from tests.sources.files.test_files import JSONL, SAVED
from tests.sources.samples import ibm_line, minio_line, s3_line
from tests.sources.test_formats import CASES

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "30"))
LOGS = {
    "s3": [s3_line()],
    "minio": [minio_line()],
    "ibm": [ibm_line()],
    "dynrep": JSONL.splitlines(),
    **{log: [line for line, _ in cases] for log, cases in CASES.items()},
}
SOURCE = {"networks": {"us": ["10.0.0.0/8"]}, "random_seed": 1}
PIECES = [
    *(bytes([byte]) for byte in b"\0\x81\xff\r\n\t \"',;|.:-+%{}[]\\09eE_"),
    *(b"nan", b"1e999", b"-0", b"null", b"true", b"\\ud800", b"%ff", b"9" * 5000, b"[" * 3000, b'" ' * 3000),
    *(
        text.encode()
        for text in ("\ufeff", "\u2028", "٣", "²", "é" * 600, "0001-01-01T00:00+23:00", "9999-12-31")
    ),
]


def damage(content, draw):
    content = content.encode() if isinstance(content, str) else content
    for _ in range(draw.randint(1, 3)):
        at = draw.randrange(len(content) + 1)
        piece = draw.choice([b"", draw.randbytes(1), draw.choice(PIECES), draw.choice(PIECES)])
        content = content[:at] + piece + content[at + draw.choice([0, 0, 1, 1, 4, 10]) :]
    return content


def check(event):
    """An accepted event survives the topic: `publish` can write it, and it reads back the same."""
    fields = event_fields(event)
    assert event_fields(EventParser(SITES, live=False).parse(msgspec.json.encode(fields))) == fields
    assert (type(event.time), type(event.size)) == (float, int)


def test_files():
    draw, accepted = random.Random(1), 0
    for content in [*SAVED.values(), *(draw.choice(lines) for lines in LOGS.values())] * ROUNDS:
        with contextlib.suppress(UsageError):
            for event in read(damage(content, draw), Tally(skip_bad_rows=True), SOURCE):
                check(event)
                accepted += 1
    assert accepted > 20 * ROUNDS


@pytest.mark.parametrize("log", LOGS)
def test_messages(log):
    draw, parse, events = random.Random(1), make_parser(SourceSection(format=log, **SOURCE), SITES), []
    for _ in range(40 * ROUNDS):
        with contextlib.suppress(RejectedError):
            events.append(parse(damage(draw.choice(LOGS[log]), draw)))
    assert any(events)
    for event in filter(None, events):
        check(event)


def test_the_quick_paths_equal_reading_by_the_row(monkeypatch):
    def outcome(content):
        try:
            return read(content)
        except UsageError as error:
            return str(error).partition("trace")[2]

    draw, names = (
        random.Random(1),
        ["clean", "tabs", "milliseconds", "extra columns", "quoted", "iso", "spaces after commas"],
    )
    samples = [*(SAVED[name] for name in names), "time;object;site;size;op\n1;a;us;2;write\n3;b;us;4;\n"]
    samples.append("time,object,site,size,op,sent\n1,a,us,9,write,2\n3,b,us,9,,4\n3,b,us,9,read,\n")
    samples.append(JSONL.replace("}", ', "op": "write", "sent": 1}', 1) + JSONL.replace("}", ', "sent": 1}'))
    contents = [damage(sample, draw) for sample in samples * 2 * ROUNDS]
    by_column = list(map(outcome, contents))
    monkeypatch.setattr(delimited, "_read_plain", lambda *_: None)
    monkeypatch.setattr(Rows, "plain_json_event", lambda *_: None)
    for content, expected in zip(contents, by_column, strict=True):
        assert outcome(content) == expected
