"""The AWS CLI, rclone and Arrow write at one site and read at another, while copies expire."""

import contextlib
import os
import subprocess

import pyarrow as pa
import pyarrow.dataset
import pyarrow.fs
import pytest

from tests.agent.stand_in import bucket_keys
from tests.interop.minio import Minio
from tests.interop.rounds import SITES, deploy_on
from tests.s3.clients import KEY, REGION, client, keys_in
from tests.s3.sites import turn_on_s3, wait_for_s3
from tests.servers.dynrep import Dynrep
from tests.servers.process import ROOT, find_program, wait_until
from tests.servers.server import clean_environment
from tests.system.deployment import content

CLIENTS = ROOT / ".cache/s3-clients/bin"
SIZES = {"empty": 0, "a b+c&é.txt": 10, "100%/<x>.json": 1000, "dir/sub/large": 17 * 2**20}
FILES = {name: content(name, size) for name, size in SIZES.items()}


class Sites:
    """What is written at `costly` soon moves to `cheap`, and a copy at `costly` lasts under a second."""

    def __init__(self, live, urls):
        self._live = live
        self.urls = urls

    def wait_for_the_copies_at_costly_to_expire(self):
        def only_cheap_holds():
            status = self._live.status()
            holders = {site for site, _ in self._live.desired()}
            return (
                holders == {"cheap"}
                and status["pending_commands"] == 0
                and not self._live.confirmed("costly")
            )

        self._live.wait_for_outbox("costly")
        wait_until(only_cheap_holds, "the copies at costly to be dropped")

    def readers(self):
        """Sites to read at: first while the objects move, and then twice after the copies there are gone."""
        yield "cheap"
        for _ in range(2):
            self.wait_for_the_copies_at_costly_to_expire()
            yield "costly"


@pytest.fixture(scope="module", params=["folders", "buckets"])
def sites(request, tmp_path_factory, kafka, mosquitto):
    folder = tmp_path_factory.mktemp("sites")
    with contextlib.ExitStack() as stack:
        stores = {}
        if request.param == "buckets":
            minio = stack.enter_context(Minio())
            stores = {
                site: bucket_keys(minio, folder / f"{site}-agent", minio.create_bucket()) for site in SITES
            }
        live = deploy_on(stores, stack.enter_context(Dynrep()), folder, kafka, mosquitto)
        urls = turn_on_s3(live)
        live.start_agents()
        live.start_controller()
        wait_for_s3(urls)
        yield Sites(live, urls)


def run(program, home, *arguments, **variables):
    """`home` keeps the user's own settings and keys away from it."""
    environment = clean_environment() | {"HOME": str(home)} | variables
    command = [find_program(program, CLIENTS), *map(str, arguments)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def write_tree(folder, files):
    for name, body in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(body)
        os.utime(folder / name, (1e9, 1e9))
    return folder


def read_tree(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


def test_the_aws_cli_syncs_both_ways(sites, tmp_path):
    def aws(site, *arguments):
        keys = {f"AWS_{name.upper()}": value for name, value in KEY.items()}
        endpoint = ["--endpoint-url", sites.urls[site], "--region", REGION]
        return run("aws", tmp_path, *endpoint, "s3", *arguments, **keys)

    source = write_tree(tmp_path / "source", FILES)
    aws("costly", "mb", "s3://cli")
    aws("costly", "sync", source, "s3://cli/tree")
    for number, site in enumerate(sites.readers()):
        target = tmp_path / f"target-{number}"
        aws(site, "sync", "s3://cli/tree", target)
        assert read_tree(target) == FILES
    # Sizes and times are the same at both sites, so there is nothing to do.
    assert aws("cheap", "sync", source, "s3://cli/tree") == ""
    assert aws("cheap", "sync", "s3://cli/tree", target) == ""

    (target / "empty").unlink()
    (target / "100%/<x>.json").write_bytes(b"changed")
    aws("cheap", "sync", "--delete", target, "s3://cli/tree")
    aws("costly", "mv", "--recursive", "s3://cli/tree", "s3://cli/moved")
    aws("cheap", "sync", "--delete", "s3://cli/moved", source)
    assert read_tree(source) == read_tree(target) != FILES
    aws("costly", "rb", "--force", "s3://cli")
    assert " cli\n" not in aws("cheap", "ls")


def test_rclone_syncs_and_checks(sites, tmp_path):
    def rclone(*arguments):
        remotes = {}
        for site, url in sites.urls.items():
            settings = KEY | {"type": "s3", "provider": "Other", "endpoint": url, "region": REGION}
            remotes |= {f"RCLONE_CONFIG_{site}_{name}".upper(): value for name, value in settings.items()}
        once = ["--retries", 1, "--low-level-retries", 1]
        return run("rclone", tmp_path, "--s3-upload-cutoff", "8M", *once, *arguments, **remotes)

    source = write_tree(tmp_path / "source", FILES)
    rclone("sync", source, "costly:rclone/tree")
    for number, site in enumerate(sites.readers()):
        target = tmp_path / f"target-{number}"
        rclone("sync", f"{site}:rclone/tree", target)
        assert read_tree(target) == FILES
        assert {(target / name).stat().st_mtime for name in FILES} == {1e9}  # it is kept as metadata
        rclone("check", source, f"{site}:rclone/tree")

    os.utime(source / "dir/sub/large", (2e9, 2e9))  # rclone then copies the object onto itself
    rclone("sync", source, "cheap:rclone/tree")
    rclone("move", "costly:rclone/tree", "costly:rclone/moved")
    rclone("sync", "cheap:rclone/moved", target)
    assert (read_tree(target), (target / "dir/sub/large").stat().st_mtime) == (FILES, 2e9)
    rclone("purge", "cheap:rclone")
    assert "rclone/" not in rclone("lsf", "costly:")


def test_arrow_reads_a_partitioned_dataset(sites, monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")

    def filesystem(site):
        keys = {"access_key": KEY["access_key_id"], "secret_key": KEY["secret_access_key"]}
        endpoint = sites.urls[site]
        return pyarrow.fs.S3FileSystem(
            **keys, endpoint_override=endpoint, region=REGION, allow_bucket_creation=True
        )

    def write(site, table):
        layout = {"format": "parquet", "partitioning": ["year", "city"], "partitioning_flavor": "hive"}
        replace = {"existing_data_behavior": "delete_matching"}
        pyarrow.dataset.write_dataset(table, "arrow/rides", filesystem=filesystem(site), **layout, **replace)

    def read(site, **options):
        dataset = pyarrow.dataset.dataset("arrow/rides", filesystem=filesystem(site), partitioning="hive")
        return dataset.to_table(**options).sort_by("id")

    rows = range(12_000)
    table = pa.table(
        {
            "id": list(rows),
            "payload": [
                content(str(row), 6000 if row % 6 == 0 else 10) for row in rows
            ],  # one file is in parts
            "year": pa.array([2020 + row % 3 for row in rows], pa.int32()),
            "city": [("São Paulo", "a/b")[row % 2] for row in rows],
        }
    )
    filesystem("costly").create_dir("arrow")
    write("costly", table)
    for site in sites.readers():
        assert read(site).equals(table)
    in_2021 = pyarrow.dataset.field("year") == 2021
    assert read("costly", columns=["id"], filter=in_2021)["id"].to_pylist() == list(rows[1::3])

    write("cheap", table.slice(0, 6))
    assert read("costly").equals(table.slice(0, 6))
    filesystem("costly").delete_dir_contents("arrow")
    assert keys_in(client(sites.urls["cheap"]), "arrow") == []
