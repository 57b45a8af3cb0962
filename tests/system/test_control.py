"""The operator's commands against a running deployment."""

import json
import tomllib

import pytest

from tests.servers.process import wait_until
from tests.system.deployment import event


@pytest.fixture
def live(deploy):
    live = deploy(prices={"transfer": 3600}, agent={"repair_after_seconds": 0})
    live.agents = live.start_agents()
    live.controller = live.start_controller()
    return live


def test_pause_outlasts_a_restart_and_drain_empties_a_site(live):
    objects = live.seed("b", 5)
    assert live.json("pause", "--reason", "[red]audit\x1b")["paused"] == "all"
    assert live.controller.stop() == 0
    live.controller = live.start_controller()
    assert live.json("drain", "B")["drained"] == ["b"]
    live.send(event("o0", "c", 10))
    live.wait_for_events(6)
    assert "PAUSED, no command is sent: [red]audit\\x1b" in live.command("status").stdout
    assert live.status()["commands"] == {"create": 5}

    live.json("resume", "--except-drops")
    moved = {("c" if name == "o0" else "a", name): data for name, data in objects.items()}
    live.wait_for_files(moved | {("b", name): data for name, data in objects.items()})
    assert "drop" not in live.status()["commands"]
    draining = live.json("status")["sites"]["b"]["draining"]
    assert (draining["done"], draining["total"], draining["seconds_left"]) == (0, 5, None)
    assert "Draining b: 0 of 5 copies gone (0%)." in live.command("status").stdout

    assert live.controller.stop() == 0
    site = live.sections.pop("sites.b")
    live.configure()
    refused = live.command("run")
    assert refused.returncode == 2
    assert "dynrep drain b" in refused.stderr

    live.configure(**{"sites.b": site})
    live.json("resume", "--drops")
    drained = live.json("run", "--stop-at-end")
    assert live.files() == moved
    assert "drained and empty" in live.command("status").stdout
    # The forced moves show beside the policy's one transfer.
    assert (drained["cost"]["transfer"], drained["confirmed_cost"]["transfer"]) == (36_000, 5 * 36_000)

    del live.sections["sites.b"]
    live.configure()
    after = live.json("run", "--stop-at-end")
    assert live.files() == moved
    assert after["sites"]["b"]["desired"]["copies"] == 0
    assert after["sites"]["b"]["desired"]["storage"] >= drained["sites"]["b"]["desired"]["storage"] > 0


def test_explain_verify_and_check(live):
    objects = live.seed("a", 6)
    reads = [event(name, "b", 10) for name in objects]
    live.send(*reads)
    wait_until(lambda: live.confirmed("b") == 6, "the copies at b")

    report = live.json("explain", "o1")
    assert {site: (copy["reason"], copy["state"]) for site, copy in report["copies"].items()} == {
        "a": ("written", "held"),
        "b": ("miss", "held"),
    }
    assert report["copies"]["b"]["expires_at"] == pytest.approx(reads[1]["time"] + 1800, abs=30)
    assert 36_000 < report["cost"] < 36_000 + 30 * 120
    assert "miss" in live.command("explain", "o1").stdout
    assert live.command("explain", "nothing").returncode == 2

    live.put("c", "stray", b"not ours")
    assert live.json("verify")["sites"]["c"]["untracked"]["objects"] == ["stray"]
    whole = live.files()
    (live.folder / "b" / "o0").unlink()
    live.put("b", "o1", b"0123456789")
    found = live.command("verify", "--json")
    assert found.returncode == 1
    b = json.loads(found.stdout)["sites"]["b"]
    assert (b["missing"]["objects"], b["changed"]["objects"]) == (["o0"], ["o1"])

    for name in "o2", "o3":
        (live.folder / "b" / name).unlink()
    refused = live.command("verify", "--repair")
    assert refused.returncode == 1
    assert "nothing will be repaired" in refused.stdout
    assert live.status()["commands"] == {"create": 6, "transfer": 6}
    assert live.json("verify", "--repair", "--rehash", "--max-percent", 100)["repairs"] == 4
    live.wait_for_files(whole)

    checked = live.json("check")
    assert (checked["bound"], checked["break_even_seconds"]["b"]) == (3, 1800)
    assert list(checked["connections"]) == ["kafka", "mqtt", "catalog", "agent a", "agent b", "agent c"]
    live.agents["c"].stop()
    live.configure(kafka={"topic": "elsewhere"})
    failed = live.command("check", "--json")
    assert failed.returncode == 1
    connections = json.loads(failed.stdout)["connections"]
    assert [name for name, tried in connections.items() if not tried["ok"]] == ["kafka", "catalog", "agent c"]


def test_a_restored_catalog_is_refused_until_recover_finds_the_copies_that_moved_since(deploy):
    live = deploy(prices={"transfer": 3600})
    live.start_agents()
    for name in "kept", "rewritten":
        live.put("b", name, b"old")
    live.send(event("kept", "b", 3, "write"), event("rewritten", "b", 3, "write"))
    live.json("run", "--stop-at-end")
    backup = (live.folder / "dynrep.db").read_bytes()

    live.put("c", "rewritten", b"newer")
    live.send(event("rewritten", "c", 5, "write"))
    for site in "bc":
        live.json("drain", site)
    live.json("run", "--stop-at-end")
    assert live.files() == {("a", "kept"): b"old", ("a", "rewritten"): b"newer"}

    (live.folder / "dynrep.db").write_bytes(backup)
    for refused in live.command("run", "--stop-at-end"), live.command("verify"):
        assert refused.returncode == 1
        assert "dynrep recover" in refused.stdout + refused.stderr
    assert live.json("recover", "--yes")["objects"] == 2
    ran = live.json("run", "--stop-at-end")
    assert (ran["sites"]["a"]["confirmed"]["copies"], ran["unconfirmed_objects"]) == (2, 0)
    assert live.files() == {("a", "kept"): b"old", ("a", "rewritten"): b"newer"}


def test_init_writes_a_valid_config_and_replaces_nothing(dynrep):
    assert dynrep.run("init").returncode == 0
    path = dynrep.cwd / "dynrep.toml"
    text = path.read_text()
    assert dynrep.run("init").returncode == 2

    # Every default that it shows can be uncommented.
    lines = [line[2:] if line.startswith("# ") and " = " in line else line for line in text.splitlines()]
    path.write_text("\n".join(lines))
    assert tomllib.loads(path.read_text())["run"]["lateness_seconds"] == 5
    assert "26.4 days" in dynrep.run("check", "--config", path, "--offline").stdout
