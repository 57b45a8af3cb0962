import json
from collections import Counter
from pathlib import Path

import pytest

from controller.config.source import SourceSection
from controller.sources import make_parser
from controller.sources.event_json import RejectedError
from controller.sources.files.tally import Tally
from policies.events import Event
from tests.sources.files.reading import SITES, read
from tests.sources.samples import TIME, ibm_line, minio_line, s3_line

FORMATS = Path(__file__).parents[3] / "shared" / "formats"


def parse(log, line, **keys):
    return make_parser(SourceSection(format=log, **keys or {"default_site": "us"}), SITES)(line.encode())


def event(name="a.bin", size=4096, op="read", version=None, sent=None, via="log_of_client"):
    return Event(TIME, name, "us", size, op, version, sent, via=None if op in ("read", "import") else via)


BATCH_DELETE = s3_line(operation="BATCH.DELETE.OBJECT", uri="-", status="204 -", sizes="- -", agent="- -")
CASES = [
    ("s3", s3_line(), event()),
    ("s3", s3_line(status="206 -", sizes="100 4096"), event(sent=100)),
    ("s3", s3_line(key="a%2520b+%C3%A9"), event("a%20b+é")),
    ("s3", s3_line(key="a%2520b", uri='"GET /media/a%2520b HTTP/1.1"'), event("a%20b")),
    ("s3", s3_line(key="a%2520b", uri='"GET /media/a%20b?x=1 HTTP/1.1"'), event("a b")),
    ("s3", s3_line(agent='"-" ""Odd "quotes" 404"'), event()),
    ("s3", s3_line(uri='"GET /a.bin?name="a"&b HTTP/1.1"', address="10.1.2.3 "), event()),
    ("s3", s3_line(agent='"https://dynrep.example/" "not dynrep"'), event()),
    ("s3", s3_line(operation="REST.PUT.OBJECT", version="v7"), event(op="write", version="v7")),
    ("s3", s3_line(operation="REST.POST.UPLOAD"), event(op="write")),
    ("s3", s3_line(operation="REST.DELETE.OBJECT", status="204 -", sizes="- -"), event(size=0, op="delete")),
    ("s3", s3_line(operation="REST.DELETE.OBJECT", status="204 -", version="old"), None),
    ("s3", s3_line(status="404 NoSuchKey", sizes="243 -"), None),
    ("s3", s3_line(status="304 -"), None),
    ("s3", s3_line(operation="REST.HEAD.OBJECT"), None),
    ("s3", s3_line(operation="REST.GET.BUCKET", key="-"), None),
    ("s3", s3_line(operation="REST.PUT.PART"), None),
    ("s3", s3_line(operation="REST.GET.OBJECT_TAGGING"), None),
    ("s3", s3_line(agent='"-" "dynrep/0.1"'), None),
    ("minio", minio_line(), event()),
    ("minio", minio_line(key="a%2Fb+c%2B%2520"), event("a/b c+%20")),
    ("minio", minio_line("s3:ObjectCreated:Put", versionId="v7"), event(op="write", version="v7")),
    ("minio", minio_line("s3:ObjectRemoved:DeleteMarkerCreated", versionId="v8"), event(op="delete")),
    ("minio", minio_line("s3:ObjectRemoved:Delete"), event(op="delete")),
    ("minio", minio_line("s3:ObjectRemoved:Delete", versionId="old"), None),
    ("minio", minio_line("s3:ObjectRemoved:Delete", agent="dynrep/0.1"), None),
    ("minio", minio_line("s3:ObjectRemoved:NoOP"), event(op="delete", via="log_of_no_op")),
    ("minio", minio_line("s3:ObjectRemoved:NoOP", agent=""), event(op="delete", via="log")),
    ("minio", minio_line("s3:ObjectCreated:Put", agent="Internal: [Replication]"), None),
    ("minio", minio_line("s3:ObjectAccessed:Head"), None),
    ("minio", minio_line("s3:ObjectCreated:PutTagging"), None),
    ("minio", minio_line("s3:ObjectCreated:Put", key="folder%2F"), None),
    ("ibm", ibm_line(), event(sent=100)),
    ("ibm", ibm_line("PUT.OBJECT 007 5"), event("007", 5, "write", via="log")),
    ("ibm", ibm_line("DELETE.OBJECT a.bin"), event(size=0, op="delete", via="log")),
    ("ibm", ibm_line("HEAD.OBJECT a.bin 5"), None),
    ("ibm", ibm_line("COPY.OBJECT a.bin 5"), None),
]


@pytest.mark.parametrize(("log", "line", "expected"), CASES, ids=range(len(CASES)))
def test_a_message_and_a_file_mean_the_same(log, line, expected):
    assert parse(log, line) == expected
    tally = Tally()
    assert read(line, tally, {"default_site": "us"}) == [expected] * (expected is not None)
    assert (tally.served_remotely, tally.ignored) == (True, expected is None)


@pytest.mark.parametrize(
    ("log", "line", "reason"),
    [
        ("s3", s3_line()[:120], "malformed"),
        ("s3", s3_line().replace("04/Mar", "31/Feb"), "malformed"),
        ("s3", s3_line(key="%FF"), "bad_name"),
        ("s3", s3_line(key="a%00"), "bad_name"),
        ("minio", minio_line(size=-1), "bad_number"),
        ("minio", minio_line(records=2), "malformed"),
        ("minio", '{"Records": 1, "s3": 1}', "malformed"),
        ("ibm", ibm_line("GET.OBJECT a"), "malformed"),
    ],
    ids=range(8),
)
def test_rejected(log, line, reason):
    with pytest.raises(RejectedError) as caught:
        parse(log, line)
    assert caught.value.reason == reason


@pytest.mark.parametrize("log", ["s3", "minio", "ibm"])
@pytest.mark.parametrize("name", ["a.bin", "Records"])
def test_our_own_events_may_share_the_topic(log, name):
    line = json.dumps({"time": TIME, "object": name, "site": "us", "size": 4096, "op": "import"})
    assert parse(log, line) == event(name, op="import")


@pytest.mark.parametrize(
    ("address", "site"),
    [("10.1.2.3", "eu-west"), ("10.2.0.1", "us"), ("::ffff:10.1.0.9", "eu-west"), ("[2001:db8::1]:80", "us")],
)
def test_the_narrowest_network_places_a_read(address, site):
    networks = {"us": ["10.0.0.0/8", "2001:db8::/32"], "eu-west": ["10.1.0.0/16"]}
    assert parse("s3", s3_line(address=address), networks=networks).site == site


def test_a_read_is_at_the_client_and_a_write_at_the_bucket():
    keys = {"networks": {"us": ["10.0.0.0/8"]}, "regions": {"eu-west": ["eu-west-1"]}}
    assert parse("s3", s3_line(), **keys).site == "us"
    assert parse("s3", s3_line(address="192.0.2.1"), **keys).site == "eu-west"
    assert parse("s3", s3_line(operation="REST.PUT.OBJECT"), **keys).site == "eu-west"
    assert parse("minio", minio_line(region="EU-West"), default_site="us").site == "eu-west"
    with pytest.raises(RejectedError, match=r"no site for client '192\.0\.2\.1'"):
        parse("s3", s3_line(address="192.0.2.1", host="-"), **keys)


def test_buckets_and_prefix_choose_the_objects():
    keys = {"buckets": {"us": ["media"]}, "prefix": "a."}
    assert parse("s3", s3_line(), **keys) == Event(TIME, "bin", "us", 4096, served_by="us")
    assert parse("s3", s3_line(), **keys, name_with_bucket=True).object == "media/bin"
    assert parse("s3", s3_line(bucket="logs"), **keys) is None
    assert parse("s3", s3_line(key="b.bin"), **keys) is None


def test_a_delete_with_no_user_agent_counts_once_the_agents_users_are_known():
    assert parse("s3", BATCH_DELETE, default_site="us", agent_users=["arn:aws:iam::1:user/app"]) is None
    assert parse("s3", BATCH_DELETE, default_site="us", agent_users=["arn:aws:iam::1:user/ap"]).op == "delete"


ROLE = "arn:aws:iam::1:role/service/agent"
SESSION = "arn:aws:sts::1:assumed-role/agent/i-07"


@pytest.mark.parametrize(
    ("listed", "user", "counts"),
    [
        ([ROLE], SESSION, False),
        ([ROLE], SESSION.replace("agent", "agents"), True),
        ([ROLE], SESSION.replace("::1:", "::2:"), True),
        (["AROAAGENT"], "AWS:AROAAGENT:i-07", False),
        (["AWS:AROAAGENT"], "AWS:AROAAGENT:i-07", False),
        (["AROAAGENT"], "AWS:AROAAGENT2:i-07", True),
        ([ROLE], "AWS:AROAAGENT:i-07", False),  # an id cannot be compared with an ARN
        (["AROAAGENT"], SESSION, False),
        ([], SESSION, True),
        (None, SESSION, False),
    ],
)
def test_a_live_delete_with_no_user_agent_must_surely_not_be_an_agents(listed, user, counts):
    line = BATCH_DELETE.replace("arn:aws:iam::1:user/app", user)
    expected = event(size=0, op="delete", via="log") if counts else None
    assert parse("s3", line, default_site="us", agent_users=listed) == expected


@pytest.mark.parametrize(
    ("log", "line"),
    [
        ("s3", BATCH_DELETE),
        ("s3", s3_line(operation="S3.EXPIRE.OBJECT", uri='"-"', status="- -", agent='"-" "-"')),
        ("minio", minio_line("s3:ObjectRemoved:Delete", agent="Internal: [ILM-Expiry]")),
    ],
    ids=range(3),
)
def test_a_doubtful_delete_counts_in_a_file_and_not_on_a_topic(log, line):
    assert parse(log, line) is None
    [deleted] = read(line, source={"default_site": "us"})
    assert (deleted.op, deleted.via, deleted.replay_only) == ("delete", "log", True)


@pytest.mark.parametrize("key", ["a+b%3D", "a%20b%3D", "a%2520b%253D"])
def test_a_lifecycle_rules_key_however_it_is_encoded(key):
    line = s3_line(operation="S3.EXPIRE.OBJECT", key=key, uri='"-"', status="- -")
    assert read(line, source={"default_site": "us"})[0].object == "a b="


def test_random_sites_depend_only_on_the_message_and_the_seed():
    lines = [f"{time} REST.GET.OBJECT a 1".encode() for time in range(400)]

    def sites(seed, names, lines):
        parser = make_parser(SourceSection(format="ibm", random_seed=seed), names)
        return [parser(line).site for line in lines]

    drawn = sites(1, SITES, lines)
    assert drawn == sites(1, SITES[::-1], lines[::-1])[::-1] != sites(2, SITES, lines)
    assert 160 < drawn.count("us") < 240


def test_the_section_survives_the_catalog():
    section = SourceSection(
        format="s3", networks={"us": ["10.0.0.0/8", "::1"]}, random_seed=0, agent_users=[]
    )
    assert SourceSection.model_validate(json.loads(json.dumps(section.model_dump(mode="json")))) == section


@pytest.mark.skipif(not FORMATS.exists(), reason="../shared, with other people's samples, is absent")
@pytest.mark.parametrize(
    ("name", "ops", "ignored"),
    [
        ("s3-access-dandi.log", {"read": 4}, 2),
        ("s3-access-aws-docs.log", {"write": 1}, 4),
        ("minio-notification.json", {"write": 1}, 0),
        ("ibm-cos-sample.txt", {"read": 1154, "write": 77}, 769),
    ],
)
def test_real_samples(name, ops, ignored):
    tally = Tally()
    events = read((FORMATS / name).read_bytes(), tally, {"random_seed": 1})
    assert (Counter(event.op for event in events), tally.ignored) == (ops, ignored)
