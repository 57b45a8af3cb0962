"""Settings that were misread, refused, or dearer to change than the manual said."""

import pytest

from tests.system.deployment import event


@pytest.mark.parametrize(
    ("wrong", "value", "right"),
    [
        ("KEEP_ORGIN", "true", "KEEP_ORIGIN"),
        ("RUN_MAX_DROPS_PER_MINUTE", "10", "RUN__MAX_DROPS_PER_MINUTE"),
    ],
)
def test_case_21_a_mistyped_variable_is_refused(install, wrong, value, right):
    live = install()
    live.environment[f"DYNREP_{wrong}"] = value
    checked = live.command("check", "--offline")
    assert checked.returncode == 2
    assert f"DYNREP_{right}" in checked.stderr


def test_case_22_a_setting_that_leaves_the_bill_alone_starts_no_baseline(install):
    live = install(partitions=1, top={"policy": "adaptive"})
    live.send(event("x", "a", 1, at=1), event("x", "b", 1, at=2))
    run = ("run", "--dry-run", "--clock", "event", "--stop-at-end")
    live.succeed(*run)
    live.configure(top={"tombstone_seconds": 1234, "fixed_lifetime_seconds": 56}, source={"format": "minio"})
    live.send(event("x", "c", 1, at=3))
    live.succeed(*run)
    audit = live.json("audit", "--once")
    assert not any(audit["baselines"].values())
    assert audit["windows"]["all"]["events"] == 3


def test_case_24_check_fails_when_a_site_has_the_controllers_login(install):
    live = install(sites={"a": 1, "controller": 2}, mqtt={"username": "controller"})
    checked = live.command("check", "--offline")
    assert checked.returncode == 1
    assert "can command every site" in checked.stdout


def test_case_25_an_oauth_login_is_a_valid_config(install, tmp_path):
    """tests/security logs in with it."""
    (tmp_path / "token").write_text("token")
    login = {"tls": True, "sasl_mechanism": "OAUTHBEARER"}
    install(kafka=login | {"oauth_token_file": str(tmp_path / "token")}).succeed("check", "--offline")
