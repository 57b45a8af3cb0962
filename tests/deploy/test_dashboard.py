"""The dashboard's file, and its queries on series in which controllers come and go."""

import itertools
import json
import runpy
import subprocess

import pytest
import yaml

from tests.deploy.dashboard import DASHBOARD, controllers_queries, documented_metrics, metrics_in
from tests.deploy.image import DEPLOY
from tests.servers.process import find_program

VALUES = {"window": ["all", "last"], "kind": ["storage", "transfer"]}
EXTRA_KINDS = {"dynrep_confirmed_cost_total": ["requests"]}
# The minutes in which each instance is scraped: a second one joins, the first leaves, all are down, one
# comes back under its old name, and a new one replaces it.
LIVES = {
    "steady": {"only": range(61)},
    "restless": {"a": [*range(21), *range(44, 53)], "b": range(10, 36), "c": range(52, 61)},
}
MINUTES = [8, 11, 15, 21, 23, 35, 45, 47, 52, 53, 55, 60]
PER_MINUTE = {"dynrep_hits_total": 180, "dynrep_audit_shadow_cost": 240}  # the others grow by 60


def series():
    labels_of = documented_metrics()
    for name in metrics_in(controllers_queries().values()):
        labels = sorted(labels_of[name][1])
        known = VALUES | {"kind": VALUES["kind"] + EXTRA_KINDS.get(name, [])}
        for values in itertools.product(*(known.get(label, ["x", "y"]) for label in labels)):
            for job, instances in LIVES.items():
                for instance, minutes in instances.items():
                    pairs = {"job": job, "instance": instance} | dict(zip(labels, values, strict=True))
                    samples = [
                        1000 + PER_MINUTE.get(name, 60) * minute
                        if minute in minutes
                        else ("stale" if minute - 1 in minutes else "_")
                        for minute in range(61)
                    ]
                    selector = ",".join(f'{label}="{value}"' for label, value in pairs.items())
                    yield {"series": f"{name}{{{selector}}}", "values": " ".join(map(str, samples))}


def holds(expression, minute):
    """A test that `expression` gives one sample."""
    expected = [{"labels": "{}", "value": 1}]
    return {"expr": f"count({expression})", "eval_time": f"{minute}m", "exp_samples": expected}


def same(restless, steady):
    return f"count(abs(({restless}) - ({steady})) < 1e-6) == count({steady}) == count({restless})"


def promtool(folder, checks):
    test = {"interval": "1m", "input_series": list(series()), "promql_expr_test": checks}
    (folder / "test.yml").write_text(json.dumps({"tests": [test]}))
    command = [find_program("promtool"), "test", "rules", folder / "test.yml"]
    return subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


# File provisioning in Grafana 12 takes the classic schema, which the SDK would have us leave.
@pytest.mark.filterwarnings("ignore:Prefer using dashboardv2")
def test_the_committed_file_is_what_the_generator_writes():
    rendered = runpy.run_path(DEPLOY / "grafana/generate.py")["render"]()
    assert DASHBOARD.read_text() == rendered, "run: python deploy/grafana/generate.py"


def test_it_leads_with_spend_saving_and_ratio_and_no_panels_overlap():
    panels = json.loads(DASHBOARD.read_text())["panels"]
    assert [panel["title"] for panel in panels[1:4]] == ["Spend", "Saving", "Ratio to the optimum"]
    cells = [
        (x, y)
        for box in (panel["gridPos"] for panel in panels)
        for x in range(box["x"], box["x"] + box["w"])
        for y in range(box["y"], box["y"] + box["h"])
    ]
    assert len(set(cells)) == len(cells) == 24 * (max(y for _, y in cells) + 1)


def test_restarts_and_a_second_controller_change_no_answer(tmp_path):
    steady, restless = controllers_queries("steady"), controllers_queries("restless")
    checks = [holds(same(restless[key], steady[key]), minute) for key in steady for minute in MINUTES]
    by_hand = {
        ("Spend", "in this range"): 4 * 60 * 55,  # two sites and two kinds
        ("Spend", "in all"): 4 * (1000 + 60 * 55),
        ("Spend per hour", "ledger"): 4 * 3600,
        ("Saving", "against {{policy}}"): 1 - (1000 + 60 * 55) / (1000 + 240 * 55),
        ("Cost per hour by site", "{{site}}"): 2 * 3600,
        ("Hit ratio", "{{site}}"): 0.75,
        ("Events", "applied"): 1,
    }
    checks += [holds(f"max(abs(({restless[key]}) - {value})) < 1e-6", 55) for key, value in by_hand.items()]
    done = promtool(tmp_path, checks)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(
    "naive", ['sum(dynrep_cost_total{job="JOB"})', 'max(increase(dynrep_cost_total{job="JOB"}[1h]))']
)
def test_the_usual_queries_would_be_wrong(tmp_path, naive):
    comparison = same(naive.replace("JOB", "restless"), naive.replace("JOB", "steady"))
    assert promtool(tmp_path, [holds(comparison, 8)]).returncode == 0
    assert "got: nil" in promtool(tmp_path, [holds(comparison, minute) for minute in MINUTES]).stdout


def test_the_provisioning_fits_the_compose_file():
    services = yaml.safe_load((DEPLOY / "compose/compose.yaml").read_text())["services"]
    mounts = {volume.split(":")[1]: volume.split(":")[0] for volume in services["grafana"]["volumes"]}

    def provisioned(kind):
        (path,) = (DEPLOY / "compose" / mounts[f"/etc/grafana/provisioning/{kind}"]).iterdir()
        return yaml.safe_load(path.read_text())

    (provider,), (source,) = provisioned("dashboards")["providers"], provisioned("datasources")["datasources"]
    assert (DEPLOY / "compose" / mounts[provider["options"]["path"]]).resolve() == DASHBOARD.parent
    host, port = source["url"].removeprefix("http://").split(":")
    assert f"--web.listen-address=0.0.0.0:{port}" in services[host]["command"]
    scraping = yaml.safe_load((DEPLOY / "compose/prometheus.yml").read_text())["global"]
    assert source["jsonData"]["timeInterval"] == scraping["scrape_interval"]
