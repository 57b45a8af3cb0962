"""What the dashboard and the alerts ask, and what the manual says can be asked."""

import json
import re

import yaml

from tests.servers.process import ROOT

DASHBOARD = ROOT / "deploy/grafana/dashboards/dynrep.json"
ALERTS = ROOT / "deploy/prometheus/alerts.yml"


def queries(job="dynrep"):
    """By panel and legend, with Grafana's variables filled in."""
    found = {}
    for panel in json.loads(DASHBOARD.read_text())["panels"]:
        for target in panel.get("targets", []):
            text = target["expr"].replace("$job", job).replace("$__range", "1h")
            found[panel["title"], target["legendFormat"]] = text.replace("$__rate_interval", "4m")
    return found


def controllers_queries(job="dynrep"):
    """Those of the controllers and the audit. The agents' metrics are ordinary, and are another job's."""
    return {key: query for key, query in queries(job).items() if "dynrep_agent_" not in query}


def unanswered(ask, wanted):
    """The wanted queries to which `ask` returns nothing, or something that is no finite number."""
    answers = {key: ask(query) for key, query in wanted.items()}
    return [
        key
        for key, rows in answers.items()
        if not rows or any(row["value"][1] in ("NaN", "+Inf", "-Inf") for row in rows)
    ]


def alerts():
    (group,) = yaml.safe_load(ALERTS.read_text())["groups"]
    return group["rules"]


def metrics_in(expressions):
    return {name.removesuffix("_bucket") for name in re.findall(r"dynrep_\w+", " ".join(expressions))}


def documented_metrics():
    """Each metric's type and labels."""
    rows = re.findall(r"(?m)^\| `(dynrep_\w+)` \| (\w+) \|(.*?)\|", (ROOT / "docs/metrics.md").read_text())
    return {name: (kind, set(re.findall(r"`(\w+)`", labels))) for name, kind, labels in rows}
