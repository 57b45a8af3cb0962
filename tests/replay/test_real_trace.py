"""The real trace against its known totals. ALL_SETTINGS=1 checks all 16 price settings instead of two."""

import csv
import os
from pathlib import Path

import pytest

from tests.replay.workload import replay_json

SHARED = Path(__file__).parents[3] / "shared"
TRACE = SHARED / "traces" / "cran-week.csv.gz"
SITES = ["us", "eu-west", "eu-central", "japan", "china", "latam", "india", "eu-north", "rest", "oceania"]
# Zuo, Tang, Lee and Cai, section 6.
RATE_SETS = {
    1: [1] * 10,
    2: [1, 1.1, 1.2, 1.3, 1.3, 1.4, 1.5, 1.7, 2.1, 2.3],
    3: [1, 1.1, 1.2, 1.5, 1.6, 2.1, 2.3, 2.7, 3.1, 4],
    4: [1, 1.1, 1.2, 1.3, 1.5, 2.1, 3, 6, 10, 15],
}
ALL = [(rates, transfer, "zuo wang simple") for rates in RATE_SETS for transfer in (600, 3600, 21600, 86400)]
CHECKED = ALL if os.environ.get("ALL_SETTINGS") else [(4, 21600, "zuo"), (2, 86400, "wang simple")]


@pytest.mark.skipif(not TRACE.exists(), reason="../shared, with the real trace, is absent")
@pytest.mark.parametrize(("rate_set", "transfer", "policies"), CHECKED)
def test_totals(dynrep, rate_set, transfer, policies):
    rows = csv.DictReader((SHARED / "cases" / "cran-week-costs.csv").read_text().splitlines())
    (row,) = (row for row in rows if (int(row["rate_set"]), int(row["transfer"])) == (rate_set, transfer))
    sites = (
        f"sites.{site}.storage = {rate}\n" for site, rate in zip(SITES, RATE_SETS[rate_set], strict=True)
    )
    config = f'origin = "us"\nprices = {{ per_time = "second", transfer = {transfer} }}\n{"".join(sites)}'
    (dynrep.cwd / "c.toml").write_text(config)

    result = replay_json(dynrep, str(TRACE), *(f"--policy={policy}" for policy in policies.split()))
    assert (result["events"], result["objects"], result["rejected"]) == (944_794, 14_271, 0)
    assert result["optimum"] == pytest.approx(float(row["optimum"]), rel=1e-6)
    for policy in policies.split():
        assert result["policies"][policy]["total"] == pytest.approx(float(row[policy]), rel=1e-3)
