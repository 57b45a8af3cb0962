"""The logs in `cases/` give the right bill, or a warning that names the cause and the fix."""

import json
from pathlib import Path

import pytest

from tests.sources.commands import run

CASES = Path(__file__).parent / "cases"
UNTIL = "--until 2025-12-26T10:00:00Z"
ATHENA = "time=requestdatetime object=key size=objectsize op=operation site=remoteip"
LOGPUSH = "time=EdgeStartTimestamp object=ClientRequestPath size=EdgeResponseBytes"
A_DAY_OF_100_GIB = 0.075616


def columns(pairs):
    return " ".join(f"--column {pair}" for pair in pairs.split())


# The arguments, the config, the events, the objects, and what `home` pays or the horizon.
RIGHT = [
    ("01-range-reads.log", "logs", 10, 1, {"transfer": 1.90735e-07}),
    ("01-multipart-download.log", "logs", 12, 1, {"transfer": 0.001875}),
    ("02-read-at-its-own-bucket.log", "buckets", 5, 1, {"transfer": 0}),
    (f"03-lifecycle-expiry.log {UNTIL}", "logs", 2, 1, {"storage": A_DAY_OF_100_GIB}),
    (f"03-batch-delete-default-config.log {UNTIL}", "logs-default", 2, 1, {"storage": A_DAY_OF_100_GIB}),
    ("04-date-as-number.csv", "plain", 3, 1, {"horizon": 1764547200}),
    (f"05-operation-column.csv {UNTIL}", "plain", 2, 1, {"transfer": 0}),
    (f"07-plus-is-a-space.log {UNTIL}", "logs", 2, 1, {"storage": A_DAY_OF_100_GIB}),
    ("09-folder", "logs", 3, 2, {}),
    ("10-size-is-a-dash.log", "logs", 2, 1, {}),
    (f"11-athena-export.csv {columns(ATHENA)}", "logs", 2, 1, {"transfer": 0.02}),
    (f"12-nanoseconds-logpush.jsonl {columns(LOGPUSH)}", "logs", 3, 2, {"horizon": 1740823220.123}),
    ("13-warehouse-forms.csv", "plain", 2, 2, {}),
    ("14-notification-records.jsonl", "logs", 2, 2, {}),
    *(
        (name, "logs", events, 2, {"transfer": 14_000 * 0.02 / 2**30})
        for name, events in [
            ("20-cloudtrail.json", 3),
            ("21-cloudfront.log", 2),
            ("22-gcs-usage.csv", 3),
            ("23-azure-blob.jsonl", 3),
            ("24-nginx-combined.log", 2),
            ("25-minio-audit.jsonl", 3),
        ]
    ),
    ("26-parquet-partitioned", "plain", 3, 2, {"transfer": 0.04}),
]


@pytest.fixture(autouse=True)
def _among_the_cases(monkeypatch):
    monkeypatch.chdir(CASES)


def replay(arguments, config):
    done = run("replay", *arguments.split(), "--config", f"{config}.toml", "--policy", "home", "--json")
    assert done.exit_code == 0, done.exception
    return json.loads(done.stdout), done.stderr


@pytest.mark.parametrize(
    ("arguments", "config", "events", "objects", "figures"), RIGHT, ids=[case[0].split()[0] for case in RIGHT]
)
def test_the_right_value(arguments, config, events, objects, figures):
    result, _ = replay(arguments, config)
    assert (result["events"], result["objects"], result["rejected"]) == (events, objects, 0)
    found = result["policies"]["home"] | {"horizon": result["horizon"]}
    for name, value in figures.items():
        assert found[name] == (
            pytest.approx(value, abs=0.01) if name == "horizon" else pytest.approx(value, rel=1e-4)
        )


def test_sizes_that_change_are_counted():
    assert "2 reads gave another size" in replay("06-size-changes.csv", "plain")[1]


def test_one_key_in_two_buckets_names_the_fix_and_the_fix_works(monkeypatch):
    assert "name_with_bucket" in replay("08-same-key-two-buckets.log", "logs")[1]
    monkeypatch.setenv("DYNREP_SOURCE__NAME_WITH_BUCKET", "true")
    result, warnings = replay("08-same-key-two-buckets.log", "logs")
    assert (result["objects"], result["policies"]["home"]["transfer"]) == (2, pytest.approx(0.02))
    assert "name_with_bucket" not in warnings
