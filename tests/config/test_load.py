import pytest

from controller.config import load_config
from controller.errors import UsageError

GOOD = """\
origin = "us"  # café
[prices]
transfer = 0.02
[sites.us]
storage = 0.023
[sites.EU-west]
storage = 0.03
"""


@pytest.fixture
def load(tmp_path):
    def load(content=GOOD, **environment):
        path = tmp_path / "c.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_config(path, environment)

    return load


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_any_usual_encoding(load, encoding, line_end):
    text = f'{GOOD}[source]\nprefix = "€/"\n'
    assert load(text.replace("\n", line_end).encode(encoding)) == load(text)


BAD = {
    "prices.transfer: Input should be a finite": GOOD.replace("0.02\n", "nan\n"),
    "prices.transfer: must be a number": GOOD.replace("0.02\n", "true\n"),
    "prices.per_size": GOOD.replace("[prices]", '[prices]\nper_size = "kB"'),
    "sites.us.storage: Input should be greater": GOOD.replace("0.023", "-1"),
    "sites.us.storag: unknown key": GOOD.replace("storage", "storag", 1),
    "origin: 'mars' is not one of the sites": GOOD.replace('"us"', '"mars"'),
    "origin: Field required": GOOD.replace("origin", "# origin"),
    "policy: unknown policy 'best'": f'policy = "best"\n{GOOD}',
    "source.networks: 'mars' is not one of the sites": f'{GOOD}[source.networks]\nmars = ["10.0.0.0/8"]',
    "source.networks.us.0": f'{GOOD}[source.networks]\nus = ["10.0.0.0/80"]',
    "source: regions: r is listed for both": f'{GOOD}[source.regions]\nus = ["r"]\nEU-west = ["r"]',
    "source: set default_site or random_seed": f'{GOOD}[source]\ndefault_site = "us"\nrandom_seed = 1',
    "not valid TOML.*line 3": GOOD.replace("0.02\n", "0,02\n"),
    "not valid TOML.*recursion": "a = " + "[" * 5000,
    "save it as UTF-8": b"\x81",
}


@pytest.mark.parametrize("message", BAD)
def test_the_message_names_the_file_and_the_key(load, message):
    with pytest.raises(UsageError, match=f"c.toml.*{message}"):
        load(BAD[message])


def test_a_bad_config_exits_2(dynrep):
    (dynrep.cwd / "c.toml").write_text(GOOD.replace("0.023", '"cheap"'))
    done = dynrep.run("replay", "-", "--config", "c.toml")
    assert done.returncode == 2
    assert done.stderr.startswith("dynrep: c.toml: sites.us.storage: ")


def test_the_environment_overrides_the_file(load):
    config = load(
        DYNREP_POLICY="wang",
        DYNREP_KAFKA__TOPIC="007",
        DYNREP_SITES__EU_WEST__STORAGE="0.5",
        DYNREP_SOURCE__NETWORKS__EU_WEST='["10.0.0.0/8"]',
        DYNREP_KAFKA__PASSWORD='["no list"]',
        DYNREP_PORT="tcp://10.0.0.1:80",  # Kubernetes sets this
    )
    assert (config.policy, config.kafka.topic, config.sites["EU-west"].storage) == ("wang", "007", 0.5)
    assert [str(network) for network in config.source.networks["EU-west"]] == ["10.0.0.0/8"]
    assert config.kafka.password.get_secret_value() == '["no list"]'


@pytest.mark.parametrize("variable", ["DYNREP_MQTT__PORT", "DYNREP_MQTT__PASWORD", "DYNREP_ORIGIN__X"])
def test_a_bad_variable_is_named_and_its_value_is_not(load, variable):
    with pytest.raises(UsageError, match=variable) as caught:
        load(**{variable: "hunter2"})
    assert "hunter2" not in str(caught.value)


def test_relative_paths_start_at_the_config(load, tmp_path):
    assert load(f'{GOOD}[catalog]\npath = "state/c.db"').catalog.path == tmp_path / "state" / "c.db"
