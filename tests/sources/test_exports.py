"""Logs and exports that could show a false saving give the right bill, or a doubt that names the fix."""

import io
import json
import tarfile
from pathlib import Path

import pytest

from controller.sources.event_json import RejectedError
from controller.sources.files.values import parse_time
from tests.sources.commands import run
from tests.sources.samples import cloudfront_line, cloudtrail_line, combined_line

CONFIG = Path(__file__).parent / "cases" / "logs.toml"
EU = "198.51.100.7"
GIB = 1 << 30
HEADER = "time,object,site,size"
READ = f"1740823200,a,eu,{GIB}"


@pytest.fixture
def replay(tmp_path):
    def replay(lines, *flags):
        (tmp_path / "trace").write_text("\n".join(lines))
        done = run("replay", str(tmp_path / "trace"), "-c", str(CONFIG), "--policy=home", "--json", *flags)
        assert done.exit_code == 0, done.exception
        return json.loads(done.stdout)

    return replay


def gibibytes_moved(result):
    return result["policies"]["home"]["transfer"] / 0.02


@pytest.mark.parametrize(
    ("column", "cells"),
    [
        ("action", ["created", "downloaded", "removed"]),
        ("eventName", ["s3:ObjectCreated:Put", "s3:ObjectAccessed:Get", "s3:ObjectAccessed:Head"]),
        ("methodName", ["storage.objects.create", "storage.objects.get", "storage.objects.list"]),
        ("http_verb", ["PUT", "GET", "HEAD"]),
        ("errorcode", ["NoSuchKey", "", "AccessDenied"]),
        ("response_code", [404, 200, 304]),
        ("CacheCacheStatus", ["hit", "miss", "hit"]),
        ("bytes_transferred", [0, GIB // 2, GIB // 2]),
        ("sent", [0, "\\N", 0]),
    ],
)
def test_three_rows_that_move_one_object(replay, column, cells):
    sites = ["us", "eu", "eu"]
    rows = [f"{time},a,{sites[time]},{GIB},{cell}" for time, cell in enumerate(cells)]
    result = replay([f"{HEADER},{column}", *rows])
    assert (gibibytes_moved(result), result["doubts"]) == (pytest.approx(1), [])


@pytest.mark.parametrize(
    ("lines", "flags", "doubt", "fix"),
    [
        ([f"{HEADER},status", f"{READ},206"], [], "priced as whole reads", "--column sent=NAME"),
        (["time,object,ip,size,status", f"1,a,{EU},9,206"], [], "priced as whole reads", "--column sent="),
        ([f"{HEADER},range", f"{READ},bytes=0-9"], [], "may be ranges", "--column sent=NAME"),
        ([f"{HEADER},kind", f"{READ},W"], [], "may not be reads", "--column op=NAME"),
        ([f"{HEADER}_mb", READ], ["--column=size=size_mb"], "unknown unit", "Convert it"),
        (["time,object,size", "1,a,9"], ["--random-sites=1"], "guessed sites", "source.networks"),
        ([HEADER, READ, "soon,a,eu,1"], ["--skip-bad-rows"], "skipped rows", "Skipped 1"),
        (
            [combined_line(f"GET /get?file={n} HTTP/1.1", f"200 {n}0000", client=EU) for n in (1, 2)],
            [],
            "guessed sizes",
            "the URL's query",
        ),
    ],
)
def test_a_grave_guess_is_a_doubt_with_a_note(replay, lines, flags, doubt, fix):
    result = replay(lines, *flags)
    [found] = result["doubts"]
    assert doubt in found
    assert any(fix in note for note in result["notes"])


def test_a_file_that_is_named_twice_is_a_doubt(replay, tmp_path):
    assert replay([HEADER, READ], str(tmp_path))["doubts"] == ["repeated files"]


@pytest.mark.parametrize("place", ["eu", EU])
def test_bytes_sent_that_are_given_as_the_size_make_one_download(replay, place):
    rows = [f"{second},a,{place},{GIB // 4},206" for second in range(4)]
    result = replay(["time,object,site,bytessent,status", *rows], "--column=size=bytessent", "--policy=zuo")
    assert gibibytes_moved(result) == pytest.approx(1)
    assert result["policies"]["zuo"]["transfer"] == pytest.approx(0.02)


@pytest.mark.parametrize(
    "line",
    [
        "example.com " + combined_line(client=EU),
        f"example.com:443 {combined_line(client=f'{EU}, 10.0.0.1')}",
        "Mar  4 13:00:00 web1 nginx[7]: " + combined_line(client=EU),
        combined_line(client=EU).replace("04/Mar/2024:13:00:00 +0100", "2024-03-04T13:00:00+01:00"),
        cloudfront_line(status=206, lengths=f"4096 0 {2**63 - 1}").replace("10.1.2.3", EU),
        json.dumps(
            {"timestamp(ms)": "1709553600000", "sc-bytes": "4096", "c-ip": EU}
            | {"cs-method": "GET", "cs-uri-stem": "/a.bin", "sc-status": "200"}
        ),
    ],
)
def test_other_shapes_of_a_log_line(replay, line):
    result = replay([line])
    assert (gibibytes_moved(result) * GIB, result["horizon"]) == (pytest.approx(4096), 1709553600)


def test_files_that_were_joined_with_no_line_end(replay):
    assert replay([cloudtrail_line() * 3])["events"] == 3


def test_a_nested_value_is_named_with_dots(replay):
    line = json.dumps({"time": 1, "request": {"uri": "a"}, "site": "eu", "size": GIB})
    assert gibibytes_moved(replay([line], "--column=object=request.uri")) == pytest.approx(1)


def test_a_tar_archive_is_not_read_as_a_damaged_log(tmp_path):
    content = f"{combined_line()}\n".encode() * 3
    with tarfile.open(tmp_path / "logs.tgz", "w:gz") as archive:
        member = tarfile.TarInfo("access.log")
        member.size = len(content)
        archive.addfile(member, io.BytesIO(content))
    done = run("replay", str(tmp_path / "logs.tgz"), "-c", str(CONFIG), "--skip-bad-rows")
    assert "is a tar archive" in str(done.exception)


@pytest.mark.parametrize(
    "text",
    [
        "Sat, 01 Mar 2025 13:00:00 GMT",
        "1-Mar-2025 13:00",
        "01/Mar/2025:13:00:00",
        "March 1, 2025 @ 13:00:00.000",
        "2025-03-01 1:00:00 PM",
        "2025-03-02 12:00:00 AM +11:00",
        "2025-03-01 14:00:00.000 Europe/Berlin",
        "2025-03-01T14:00:00+01:00[Europe/Berlin]",
    ],
)
def test_written_times(text):
    assert parse_time(text) == 1740834000


@pytest.mark.parametrize("text", ["2025-03-01 13:00 PM", "2025-03-01 13:00 Mars/Base", "31 Feb 2025"])
def test_times_that_are_none(text):
    with pytest.raises(RejectedError):
        parse_time(text)
