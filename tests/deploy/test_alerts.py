import re
from pathlib import Path

import yaml

from tests.deploy.dashboard import ALERTS, alerts
from tests.deploy.image import run
from tests.servers.process import ROOT, find_program

CASES = Path(__file__).with_name("alerts_test.yml")


def test_the_rules_pass_promtool():
    assert "SUCCESS" in run(find_program("promtool"), "check", "rules", "--lint-fatal", ALERTS)
    assert "SUCCESS" in run(find_program("promtool"), "test", "rules", CASES)


def test_each_alert_is_seen_both_to_fire_and_to_keep_quiet():
    cases = [case for test in yaml.safe_load(CASES.read_text())["tests"] for case in test["alert_rule_test"]]
    seen = {(case["alertname"], "exp_alerts" in case) for case in cases}
    assert seen == {(rule["alert"], fires) for rule in alerts() for fires in (True, False)}


def test_each_alert_has_its_runbook_entry():
    headings = re.findall(r"(?m)^## (Dynrep\w+)$", (ROOT / "docs/alerts.md").read_text())
    assert headings == [rule["alert"] for rule in alerts()]
    for rule in alerts():
        assert rule["annotations"]["runbook"] == f"docs/alerts.md#{rule['alert'].lower()}"
