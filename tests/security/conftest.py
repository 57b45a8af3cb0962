import json

import pytest

from controller.config.load import load_config
from tests.security.brokers import PASSWORD, USER, SecureKafka
from tests.security.certificates import Authority

BASE = 'origin = "a"\n[prices]\ntransfer = 1\n[sites.a]\nstorage = 1\n'


@pytest.fixture(scope="session")
def authority(tmp_path_factory):
    """The authority that the brokers trust, and that signed their certificates."""
    return Authority(tmp_path_factory.mktemp("authority"))


@pytest.fixture(scope="session")
def stranger(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("stranger"))


@pytest.fixture(scope="package")
def broker(authority):
    with SecureKafka(authority, USER, PASSWORD) as kafka:
        yield kafka


@pytest.fixture
def section(broker, load_section):
    """The `kafka` section for one of the broker's listeners."""
    return lambda listener, **keys: load_section("kafka", bootstrap_servers=broker.address(listener), **keys)


@pytest.fixture
def load_section(tmp_path):
    """Writes a config and loads one section. The password comes by `source`, never in the config."""

    def load(name, password=None, source="environment", **keys):
        environment = {}
        if password is not None and source == "environment":
            environment[f"DYNREP_{name.upper()}__PASSWORD"] = password
        elif password is not None:
            (tmp_path / "password").write_text(f"{password}\n", encoding="utf-8")
            keys["password_file"] = "password"
        lines = [f"{key} = {json.dumps(value, default=str)}\n" for key, value in keys.items()]
        path = tmp_path / "dynrep.toml"
        path.write_text(f"{BASE}[{name}]\n{''.join(lines)}")
        return getattr(load_config(path, environment), name)

    return load
