"""Tables as warehouses and log services export them."""

import json

import pytest

from controller.errors import UsageError
from controller.sources.files.tally import Tally
from policies.events import Event
from tests.sources.files.reading import load_text, read
from tests.sources.files.test_files import parquet
from tests.sources.samples import TIME

HEADER = "time,object,site,size"
NETWORKS = {"networks": {"eu-west": ["10.0.0.0/8"]}, "default_site": "us"}


@pytest.mark.parametrize(
    "written",
    [
        f"{TIME}000000",
        f"{TIME}000000000",
        "2024030412",
        "2024-03-04 04:00:00.000 -0800",
        "2024-03-04 13:00:00 +01:00",
        "2024-03-04 12:00:00 +0000 UTC",
        "2024-03-04 12:00:00.000 Z",
        "[04/Mar/2024:13:00:00 +0100]",
    ],
)
def test_times(written):
    as_json = json.dumps({"time": written, "object": "a", "site": "us", "size": 1})
    assert read(f"{HEADER}\n{written},a,us,1\n") == read(as_json) == [Event(TIME, "a", "us", 1)]


def test_numbers_are_dates_only_if_all_of_them_are():
    tally = Tally()
    assert read(f"{HEADER}\n20240304,a,us,1\n", tally)[0].time == TIME - 12 * 3600
    assert read(f"{HEADER}\n202403,a,us,1\n")[0].time == TIME - 84 * 3600
    assert "as dates" in tally.notes()[0]
    assert read(f"{HEADER}\n20240304,a,us,1\n20240399,a,us,1\n")[0].time == 20240304
    with pytest.raises(UsageError, match=r"20240399\.0 is no date"):
        read(HEADER + "\n20240304,a,us,1" * 10_000 + "\n20240399,a,us,1")


def test_quotes_with_a_backslash_and_a_backslash_before_a_quote():
    rows = ['"the \\"b\\" side"', '"ends in \\"b\\""', '"C:\\"', '"a\\""b"']
    events = read(HEADER + "".join(f"\n1,{name},us,1" for name in rows))
    assert [event.object for event in events] == ['the "b" side', 'ends in "b"', "C:\\", 'a\\"b']


@pytest.mark.parametrize("header", ["operation", "Method", "http_method"])
def test_an_op_column_is_found_by_its_usual_names_but_its_deletes_erase_nothing(header):
    table = f"{HEADER},{header}\n" + "".join(
        f"1,a,us,1,{word}\n" for word in ("PUT", "get", "HEAD", "DELETE")
    )
    events = read(table)
    assert [event.op for event in events] == ["write", "read", "delete"]
    assert events[-1].replay_only
    assert read(table, columns={"op": header})[-1] == Event(1, "a", "us", 1, "delete")
    assert [event.op for event in read(table, columns={"op": ""})] == ["read"] * 4


def test_operations_in_a_column_of_any_other_name_get_a_warning():
    records = [
        {"time": 1, "object": "put", "site": "us", "size": 1, "what": word} for word in ("read", "Delete")
    ]
    table = f"{HEADER},what\n1,put,us,1,read\n1,put,us,1,Delete\n"
    for content in (table, "\n".join(map(json.dumps, records)), parquet(records)):
        tally = Tally()
        assert [event.op for event in read(content, tally)] == ["read", "read"]
        [note] = tally.notes()
        assert "'what'" in note
        assert "--column op=NAME" in note


def test_a_guessed_op_column_has_the_same_deletes_on_the_quick_path():
    assert read(f"{HEADER},operation\n1,a,us,1,delete\n")[0].replay_only


def test_columns_that_only_share_a_name_with_a_field_stop_nothing():
    tally = Tally()
    table = f"{HEADER},action,status,user,user,ip\n1,a,us,1,department,active,x,y,z\n"
    assert read(table, tally, NETWORKS) == [Event(1, "a", "us", 1)]
    assert "--column op=" in tally.notes()[0]


def test_an_export_of_an_s3_log_is_read_as_that_log():
    table = f"""time,object,size,operation,remoteip,httpstatus,bytessent,useragent,versionid
{TIME},a%2520b,90,REST.PUT.OBJECT,192.0.2.1,200,-,curl,v1
{TIME},a%2520b,90,REST.GET.OBJECT,10.0.0.1,206,7,curl,-
{TIME},a%2520b,90,REST.GET.OBJECT,10.0.0.1,200,90,dynrep,-
{TIME},a%2520b,-,REST.GET.OBJECT,10.0.0.1,403,243,curl,-
{TIME},-,-,REST.GET.BUCKET,10.0.0.1,200,243,curl,-
{TIME},a%2520b,-,REST.DELETE.OBJECT,10.0.0.1,204,-,curl,v0
{TIME},a+b,90,S3.EXPIRE.OBJECT,-,-,-,-,-
"""
    tally = Tally()
    assert load_text(table, tally, NETWORKS) == [
        Event(TIME, "a b", "us", 90, "write", via="log_of_client"),
        Event(TIME, "a b", "eu-west", 90, sent=7),
        Event(TIME, "a b", "us", 90, "delete", via="log"),
    ]
    assert (tally.ignored, tally.guessed_sites, tally.served_remotely) == (4, 2, True)


@pytest.mark.parametrize("status", ["403", "403.0", "4.03E+02", "304"])
def test_a_failed_request_is_no_demand(status):
    assert read(f"{HEADER},status\n1,a,us,1,{status}\n") == []


def test_a_site_may_be_written_as_an_address_or_a_region():
    source = NETWORKS | {"regions": {"eu-west": ["eu-west-1"]}}
    events = read(f"{HEADER}\n1,a,10.0.0.1,1\n1,a,EU-WEST-1,1\n1,a,192.0.2.1,1\n", source=source)
    assert [event.site for event in events] == ["eu-west", "eu-west", "us"]
