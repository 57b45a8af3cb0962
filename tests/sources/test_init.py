"""`dynrep init --from`: two commands lead from logs to a report."""

import shlex
import tomllib
from pathlib import Path

import pytest

from controller.config import load_config
from tests.sources.commands import run
from tests.sources.samples import cloudfront_line, s3_line
from tests.sources.test_cases import ATHENA, CASES, columns


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def init_and_replay(*arguments):
    """Runs `init`, and then the command that it advises. Returns the config and the replay's output."""
    done = run("init", "--from", *arguments)
    assert done.exit_code == 0, done.exception
    replayed = run(*shlex.split(done.stdout.splitlines()[-1])[1:])
    assert replayed.exit_code == 0, replayed.exception
    assert Path("report.html").stat().st_size > 0
    return tomllib.loads(Path("dynrep.toml").read_text()), replayed.output


def test_buckets_regions_and_clients():
    other = {"bucket": 'odd"bucket', "host": "s3.us-east-2.amazonaws.com"}
    lines = [
        *[s3_line(address="203.0.113.9")] * 3,
        s3_line(address="10.1.2.3", host="media.s3.amazonaws.com"),
        s3_line(address="10.2.0.1", **other),
        s3_line(address="192.0.2.1", operation="REST.PUT.OBJECT"),
        s3_line(address="192.0.2.1"),
        s3_line(address="2001:db8::1", sizes="1 4096"),
        s3_line(address="198.51.100.1", bucket="ours", agent='"-" "dynrep"'),
    ]
    Path("my logs").write_text("\n".join(lines))
    config, output = init_and_replay("my logs")
    assert list(config["sites"]) == ["eu-west-1", "us-east-2", "guess-203-0-113-0"]
    assert config["source"] == {
        "format": "s3",
        "default_site": "eu-west-1",
        "name_with_bucket": True,
        "buckets": {"eu-west-1": ["media"], "us-east-2": ['odd"bucket']},
        "networks": {
            "guess-203-0-113-0": ["203.0.113.0/24"],
            "eu-west-1": ["10.1.0.0/16", "192.0.2.0/24", "2001:db8::/48"],
            "us-east-2": ["10.2.0.0/16"],
        },
    }
    assert config["origin"] == "eu-west-1"
    assert "made up these sites" in output


def test_a_new_config_starts_with_the_guarded_policy_and_a_week_of_trash():
    assert run("init").exit_code == 0
    config = load_config(Path("dynrep.toml"))
    assert (config.policy, config.trash_seconds) == ("frugal", 7 * 86_400)


def test_a_cdns_edges():
    Path("cdn").write_text(cloudfront_line())
    Path("more").write_text(cloudfront_line().replace("FRA", "NRT"))
    assert init_and_replay("cdn", "more")[0]["source"]["regions"] == {
        "guess-fra": ["FRA"],
        "guess-nrt": ["NRT"],
    }


@pytest.mark.parametrize(
    ("arguments", "sites"),
    [
        ("23-azure-blob.jsonl", ["eastus", "guess-198-51-100-0"]),
        (f"11-athena-export.csv {columns(ATHENA)}", ["home", "guess-198-51-100-0"]),
        ("26-parquet-partitioned", ["eu", "us"]),
    ],
    ids=range(3),
)
def test_other_logs_and_tables(arguments, sites):
    name, *flags = arguments.split()
    assert list(init_and_replay(str(CASES / name), *flags)[0]["sites"]) == sites


def test_logs_with_no_demand_give_no_config():
    Path("log").write_text(s3_line(status="404 NoSuchKey"))
    assert "found no successful read" in str(run("init", "--from", "log").exception)
    assert not Path("dynrep.toml").exists()
