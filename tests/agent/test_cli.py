import asyncio
import json

import pytest

from controller.agent import daemon
from controller.config.load import load_config
from controller.errors import UsageError
from tests.agent.stand_in import bucket_keys, write_config
from tests.agent.test_endpoint import Topic
from tests.servers.process import HOST, free_port


async def test_import_publishes_what_a_bucket_holds(dynrep, kafka, s3, tmp_path):
    bucket = s3.create_bucket()
    for key in ["data/in/1", "data/in/007", "data/out", "elsewhere"]:
        s3.store(bucket).put(key, key.encode())
    async with Topic(kafka) as topic:
        sites = {"a": bucket_keys(s3, tmp_path, bucket, "data")}
        call = [
            "import",
            "--config",
            write_config(tmp_path / "c.toml", sites, kafka=topic.config),
            "--site",
            "A",
        ]
        assert dynrep.run(*call, "--dry-run").stdout == "Would import 3 objects (28 bytes) at a.\n"
        result = json.loads(dynrep.run(*call, "--prefix", "in", "--json").stdout)
        assert result == {
            "site": "a",
            "dry_run": False,
            "objects": 2,
            "bytes": 20,
            "refused": 0,
            "tracked": 0,
        }
        assert [(await topic.expect("import", name, "a")).size for name in ("in/007", "in/1")] == [11, 9]
    assert len(s3.store(bucket).list().collect()) == 4


def test_import_names_what_it_leaves_out_and_a_broker_that_is_away(dynrep, tmp_path):
    (tmp_path / "a").mkdir()
    for name in ("good", "two\nlines", "\udcff"):
        (tmp_path / "a" / name).write_bytes(b"123")
    away = {"bootstrap_servers": f"{HOST}:{free_port()}"}
    call = ["import", "--config", write_config(tmp_path / "c.toml", {"a": {"store": "a"}}, kafka=away)]
    result = dynrep.run(*call, "--site", "a", "--dry-run", "--json")
    report = json.loads(result.stdout)
    assert (report["objects"], report["refused"]) == (2, 1)
    assert "udcff" in result.stderr
    result = dynrep.run(*call, "--site", "a")
    assert (result.returncode, away["bootstrap_servers"] in result.stderr) == (1, True)


def agent_config(tmp_path, site=None, **agent):
    keys = {"store": tmp_path, "url": f"http://{HOST}:{free_port()}"} | (site or {})
    sections = {"agent": {"token": "t"} | agent, "mqtt": {"port": free_port()}}
    sections["agent"] = {key: value for key, value in sections["agent"].items() if value is not None}
    sites = {"a": {key: value for key, value in keys.items() if value}}
    return load_config(write_config(tmp_path / "c.toml", sites, **sections), {})


@pytest.mark.parametrize(
    ("site", "agent", "key"),
    [
        ({"store": None}, {}, "sites.a.store"),
        ({"url": None}, {}, "sites.a.url"),
        ({"url": "http://host:port"}, {}, "sites.a.url"),
        ({"store_region": "eu"}, {}, "store_region"),
        ({}, {"token": None}, "agent.token"),
        ({}, {"token": ""}, "agent.token"),
        ({}, {"token_file": "absent"}, "agent.token_file"),
        ({}, {"client_token": "t"}, "agent.client_token"),
        ({}, {"cert_file": "absent"}, "agent.cert_file"),
        ({}, {"key_file": "key"}, "agent.cert_file"),
    ],
)
async def test_a_bad_config_names_its_key(tmp_path, site, agent, key):
    with pytest.raises(UsageError, match=key):
        await daemon.run_agent(agent_config(tmp_path, site, **agent), "a")


async def test_a_dead_task_ends_the_agent(tmp_path, monkeypatch):
    async def die(*_):
        raise ZeroDivisionError

    monkeypatch.setattr(daemon.CommandQueue, "run", die)
    with pytest.raises(ExceptionGroup) as ended:
        await daemon.run_agent(agent_config(tmp_path), "a")
    assert ended.group_contains(ZeroDivisionError)
    assert asyncio.all_tasks() == {asyncio.current_task()}
