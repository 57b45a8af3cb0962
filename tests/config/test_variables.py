import re

import pytest

from controller.config import load_config
from controller.config.variables import closest_variable
from controller.errors import UsageError
from tests.config.test_load import GOOD
from tests.servers.process import ROOT


@pytest.fixture
def load(tmp_path):
    (tmp_path / "c.toml").write_text(GOOD)
    return lambda environment: load_config(tmp_path / "c.toml", environment)


MISTAKES = {
    "KEEP_ORGIN": "KEEP_ORIGIN",
    "KEEP__ORIGIN": "KEEP_ORIGIN",
    "POLCY": "POLICY",
    "RUN_MAX_DROPS_PER_MINUTE": "RUN__MAX_DROPS_PER_MINUTE",
    "MAX_DROPS_PER_MINUTE": "RUN__MAX_DROPS_PER_MINUTE",
    "RUN__MAX_DROP_PER_MINUTE": "RUN__MAX_DROPS_PER_MINUTE",
    "KAFKA__MAX_DROPS_PER_MINUTE": "RUN__MAX_DROPS_PER_MINUTE",
    "KAFAK__TOPIC": "KAFKA__TOPIC",
    "METRICS_PORT": "METRICS__PORT",
    "MQTT_PASSWORD": "MQTT__PASSWORD",
    "SITES_EU_WEST_STORAGE": "SITES__EU_WEST__STORAGE",
    "SITES__EU_WETS__STATE": "SITES__EU_WEST__STATE",
}


@pytest.mark.parametrize("wrong", MISTAKES)
def test_a_mistyped_variable_is_an_error_that_suggests_the_right_one(load, wrong):
    with pytest.raises(
        UsageError, match=f"^DYNREP_{wrong}: .*did you mean DYNREP_{MISTAKES[wrong]}"
    ) as caught:
        load({f"DYNREP_{wrong}": "hunter2"})
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("service", ["", "_AGENT", "_AGENT_US", "_METRICS", "_MQTT", "_AUDIT", "_AGENT_EU_1"])
def test_the_variables_of_kubernetes_services_and_docker_links_pass_in_silence(load, caplog, service):
    made = {
        "SERVICE_HOST": "10.0.0.1",
        "SERVICE_PORT": "9464",
        "SERVICE_PORT_METRICS": "9464",
        "PORT": "tcp://10.0.0.1:9464",
        "PORT_9464_TCP": "tcp://10.0.0.1:9464",
        "PORT_9464_TCP_ADDR": "10.0.0.1",
        "PORT_9464_TCP_PORT": "9464",
        "PORT_53_UDP_PROTO": "udp",
        "NAME": "/web/dynrep",
        "ENV_DYNREP_MQTT__USERNAME": "us",
    }
    assert load({f"DYNREP{service}_{name}": value for name, value in made.items()}) == load({})
    assert not caplog.text


@pytest.mark.parametrize(
    "name", ["FOO", "VERSION", "HOME", "IMAGE", "CONFIG", "TOKEN", "SITE", "CATALOG_DIR"]
)
def test_an_unrelated_variable_gets_a_warning(load, caplog, name):
    assert load({f"DYNREP_{name}": "hunter2"}) == load({})
    assert f"DYNREP_{name} sets no key" in caplog.text
    assert "hunter2" not in caplog.text


def test_a_lookalike_beside_the_right_variable_gets_a_warning(load, caplog):
    assert load({"DYNREP_KAFKA_TOPIC": "t", "DYNREP_KAFKA__TOPIC": "t"}).kafka.topic == "t"
    assert "DYNREP_KAFKA_TOPIC sets no key" in caplog.text


def test_the_warning_reaches_the_user(dynrep):
    (dynrep.cwd / "c.toml").write_text(GOOD)
    done = dynrep.run("check", "--offline", "--config", "c.toml", env={"DYNREP_FOO": "1"})
    assert (done.returncode, done.stderr) == (
        0,
        "dynrep: DYNREP_FOO sets no key of the config, and is ignored\n",
    )


def test_the_deploy_files_set_only_real_keys():
    files = [path for path in (ROOT / "deploy").rglob("*") if path.is_file() and path.suffix != ".pyc"]
    used = {name for path in files for name in re.findall(r"DYNREP_\w+[A-Z]\b", path.read_text())}
    assert used
    assert {name: closest_variable(name, ["us", "eu", "edge"]) for name in used} == {
        name: name for name in used
    }
