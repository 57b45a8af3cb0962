import tomllib
from pathlib import Path

import pytest

from policies.copies import PolicyError
from policies.prices import Prices
from policies.registry import policy_class, policy_names
from policies.terms import Terms
from policies.zuo import Zuo
from tests.policies.worlds import Run

EXAMPLE = Path(__file__).parents[2] / "examples" / "plugin"
PRICES = Prices({"us": 1, "eu": 2}, 10)


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Writes the metadata that pip would."""

    def write(package, groups):
        folder = tmp_path / package / f"{package}-1.0.dist-info"
        folder.mkdir(parents=True)
        (folder / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1.0\n")
        with (folder / "entry_points.txt").open("w") as file:
            for group, entries in groups.items():
                file.write(f"[{group}]\n" + "".join(f"{name} = {to}\n" for name, to in entries.items()))
        monkeypatch.syspath_prepend(folder.parent)

    return write


def test_the_example_is_found_and_runs(install, monkeypatch):
    install("second_read", tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"]["entry-points"])
    monkeypatch.syspath_prepend(EXAMPLE)
    assert "second-read" in policy_names()
    run = Run(Terms(PRICES, "us", "second-read"))
    run.play([(1, "eu"), (2, "eu"), (3, "eu")], 4)
    assert [step.reason for step in run.decisions if step.command == "transfer"] == ["remote_read", "miss"]
    assert sum(len(path.read_text().splitlines()) for path in EXAMPLE.glob("*.*")) < 30


@pytest.mark.parametrize(
    ("target", "message"), [("no_such_module:X", "cannot load policy 'x'"), ("math:pi", "not a subclass")]
)
def test_a_broken_plug_in_is_named_and_harms_no_other(install, target, message):
    install("broken", {"dynrep.policies": {"x": target, "zuo": target}})
    with pytest.raises(LookupError, match=message):
        policy_class("x")
    assert policy_class("zuo") is Zuo
    assert policy_names().count("zuo") == 1


def test_two_plug_ins_cannot_share_a_name(install):
    install("one", {"dynrep.policies": {"x": "policies.zuo:Zuo"}})
    install("two", {"dynrep.policies": {"x": "policies.wang:Wang"}})
    with pytest.raises(LookupError, match="uninstall one"):
        policy_class("x")


@pytest.mark.parametrize(
    ("hook", "mistake", "message"),
    [
        ("on_read", lambda copies, site, now: copies.keep("mars", now + 1), "not a site"),
        ("on_read", lambda copies, site, now: copies.keep(site, now - 1), "in the past"),
        ("on_read", lambda copies, site, now: copies.drop("eu", "unwanted"), "does not exist"),
        ("on_expiry", lambda copies, site, now: None, "neither drops nor renews"),
    ],
)
def test_a_policy_that_breaks_the_model_is_stopped(hook, mistake, message):
    run = Run(Terms(PRICES, "us"))
    setattr(run.placer.policy, hook, mistake)
    with pytest.raises(PolicyError, match=message):
        run.play([(1, "us")], 100)
