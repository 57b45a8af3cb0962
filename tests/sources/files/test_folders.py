"""Traces that are folders, on disk and on a real S3 server."""

import gzip
import json

import pytest

from controller.errors import UsageError
from controller.replay.output import refuse_overlap
from controller.sources.files import buckets, prefetch
from controller.sources.files.tally import Tally
from tests.sources.files.reading import load
from tests.sources.files.test_files import parquet
from tests.sources.samples import s3_line

US = {"default_site": "us"}
FILES = {
    "2024/03/04-a": s3_line(key="log").encode(),
    "2024/03/04-b.gz": gzip.compress(s3_line(key="packed").encode()),
    "2024/03/05 é%20": s3_line(key="odd").encode(),
    "2024/03/empty": b"",
    "dt=1/site=eu%2Dwest/part-0.csv": b"time,object,size\n2e9,csv,1\n",
    "dt=1/site=eu-west/part-0.json": json.dumps({"time": 2e9, "object": "json", "size": 1}).encode(),
    "dt=1/site=eu-west/part-1.parquet": parquet([{"time": 2e9, "object": "parquet", "size": 1}]),
    "dt=1/site=eu-west/part-2.csv": b"time,object,Site,size\n2e9,own,us,1\n",
    "dt=1/site=__HIVE_DEFAULT_PARTITION__/part-0.csv": b"time,object,size\n2e9,null,1\n",
    "dt=1/_SUCCESS": b"{}",
    "dt=1/.part-0.crc": b"crc",
    "dt=1/_temporary/part-0.csv": b"time,object,size\n2e9,unfinished,1\n",
}
SITES = dict.fromkeys(["log", "packed", "odd", "own", "null"], "us") | dict.fromkeys(
    ["csv", "json", "parquet"], "eu-west"
)


def sites(path, tally=None):
    return {event.object: event.site for event in load(path, tally, US)}


@pytest.fixture
def logs(tmp_path):
    for name, content in FILES.items():
        path = tmp_path / "logs" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    return tmp_path / "logs"


def test_a_folder_with_subfolders_and_partitions(logs):
    (logs / "2024" / "loop").symlink_to(logs)
    tally = Tally()
    assert len(load(logs, tally, US)) == len(SITES)
    assert sites(logs) == SITES
    assert "names start with . or _" in tally.notes()[-1]


def test_a_named_file_keeps_the_columns_of_its_folders(logs):
    assert sites(logs / "dt=1/site=eu-west/part-1.parquet") == {"parquet": "eu-west"}


def test_a_stray_file_is_skipped_only_on_request(logs):
    (logs / "README").write_text("These are our logs.\n")
    with pytest.raises(UsageError, match=r"README, line 1: .*--skip-bad-rows"):
        sites(logs)
    assert sites(logs, Tally(skip_bad_rows=True)) == SITES


def test_an_empty_folder_is_no_empty_trace(tmp_path):
    with pytest.raises(UsageError, match="holds no file"):
        sites(tmp_path)


def test_no_output_is_written_among_the_logs(logs):
    with pytest.raises(UsageError, match="lies in the input folder"):
        refuse_overlap([logs / "2024/03/04-a"], [logs])


@pytest.fixture
def url(s3, monkeypatch):
    bucket = s3.create_bucket()
    store = s3.store(bucket)
    for name, content in FILES.items():
        store.put(f"logs/{name}", content)
    monkeypatch.setenv("AWS_ENDPOINT_URL", s3.endpoint)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", s3.access_key)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", s3.secret_key)
    monkeypatch.setenv("AWS_REGION", s3.region)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    return f"s3://{bucket}"


def test_a_bucket_url_names_a_folder_an_object_or_the_start_of_names(url, monkeypatch):
    assert sites(url) == sites(f"{url}/logs") == sites(f"{url}/logs/") == SITES
    assert set(sites(f"{url}/logs/2024/03/04-a")) == {"log"}
    assert set(sites(f"{url}/logs/2024/03/04")) == {"log", "packed"}

    monkeypatch.setattr(buckets, "CHUNK_BYTES", 200)
    monkeypatch.setattr(prefetch, "AHEAD_FILES", 2)
    monkeypatch.setattr(prefetch, "SMALL_BYTES", 200)
    assert sites(url) == SITES

    with pytest.raises(UsageError, match="holds no file"):
        sites(f"{url}/other/")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "a-wrong-secret")
    with pytest.raises(UsageError, match=f"cannot read {url}/logs/: .*403") as caught:
        sites(f"{url}/logs/")
    assert "a-wrong-secret" not in str(caught.value)


def test_other_urls_are_refused_without_being_shown():
    with pytest.raises(UsageError, match=r"^https://: write a bucket as s3://"):
        sites("https://user:secret@example.invalid/logs")
