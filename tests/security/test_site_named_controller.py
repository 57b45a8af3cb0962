"""What `check` and the Compose scripts do about a site that is named like the controller's login."""

import os
import shutil
import subprocess

import pytest

from controller.admin.check import check, check_text
from controller.config import load_config
from tests.security.brokers import DEPLOY
from tests.servers.process import find_program

COMPOSE = DEPLOY.parent / "compose"


@pytest.mark.parametrize(
    ("site", "login", "has_catalog", "result"),
    [
        ("controller", "controller", False, "failed"),
        ("controller", "controller@dynrep", True, "warning"),
        ("hq", "hq", True, "warning"),
        ("hq", "hq", False, None),  # an agent's own config
        ("hq", "controller", True, None),
    ],
)
async def test_check_flags_the_clash(tmp_path, site, login, has_catalog, result):
    path = tmp_path / "dynrep.toml"
    path.write_text(
        f'origin = "{site}"\nprices.transfer = 1\nsites.{site}.storage = 1\nmqtt.username = "{login}"'
    )
    if has_catalog:
        (tmp_path / "dynrep.db").touch()
    report = await check(load_config(path, {}), offline=True)
    assert report["findings"].get("mqtt login", {}).get("result") == result
    assert report["ok"] == (result != "failed")
    assert ("can command every site" in check_text(report)) == (result is not None)


@pytest.mark.parametrize("site", ["controller", "Controller", "key", "../x"])
def test_no_site_is_given_a_secret_that_is_not_its_own(tmp_path, site):
    script = shutil.copy(COMPOSE / "make-secrets.sh", tmp_path)
    done = subprocess.run([script, "us", site], capture_output=True, text=True)
    assert done.returncode == 1
    assert site in done.stderr
    assert not (tmp_path / "secrets").exists()


def prepare_mosquitto(folder, *users):
    """Runs start-mosquitto.sh in `folder`, up to where it starts the broker. The Compose test runs it all."""
    for name in ("acl", "mosquitto.conf"):
        (folder / name).write_text((DEPLOY / name).read_text().replace("/etc/mosquitto", str(folder)))
    for name in ("controller", "us"):
        (folder / f"mqtt-{name}").write_text(f"{name}-5ecret")
    script = (COMPOSE / "start-mosquitto.sh").read_text().replace("exec mosquitto -c", "cat")
    script = script.replace("/etc/mosquitto", str(folder)).replace("/run/secrets", str(folder))
    path = f"{os.path.dirname(find_program('mosquitto_passwd'))}:{os.defpath}"  # noqa: PTH120
    return subprocess.run(
        ["sh", "-c", script, "sh", *users], capture_output=True, text=True, env={"PATH": path}
    )


@pytest.mark.parametrize("login", ["controller", "controller@dynrep"])
def test_compose_gives_the_rights_to_whichever_login_the_controller_has(tmp_path, login):
    assert f"acl_file {tmp_path}/acl.used\n" in prepare_mosquitto(tmp_path, "us", login).stdout
    assert f"\nuser {login}\n" in (tmp_path / "acl.used").read_text()
    assert [line.split(":")[0] for line in (tmp_path / "passwords").read_text().split()] == ["us", login]

    refused = prepare_mosquitto(tmp_path, login, "us", "controller")
    assert refused.returncode == 1
    assert "may not be named controller" in refused.stderr
