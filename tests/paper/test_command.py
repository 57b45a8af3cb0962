import json

import pytest

from controller.cli.commands import paper
from controller.errors import UsageError


@pytest.fixture
def trace(tmp_path):
    lines = [f"{step * step * 4000} REST.GET.OBJECT a$x^$ 100 0 99" for step in range(40, 0, -1)]
    lines += ["0 REST.PUT.OBJECT a$x^$ 100", "5 REST.HEAD.OBJECT a$x^$ 100", "0 REST.GET.OBJECT other 7"]
    path = tmp_path / "ibm.txt"
    path.write_text("\n".join(lines))
    return str(path)


def test_an_ibm_trace_gives_the_figures_and_four_plots(dynrep, trace, tmp_path):
    out = tmp_path / "new" / "plots"
    done = dynrep.run("paper", trace, "--object", "a$x^$", "--policy", "home", "--out", str(out), "--json")
    assert done.returncode == 0, done.stderr
    results = json.loads(done.stdout)
    assert sum(results["allocation"]["reads"]) == 40
    assert [duel["policy"] for duel in results["adversary"]] == ["zuo", "wang", "simple", "home"]
    assert results["transfers"] == list(range(50, 1201, 25))
    assert all(1 <= ratio <= 3 for curves in results["sets"] for ratio in curves["zuo"])
    assert [path.read_bytes()[:4] for path in out.iterdir()] == [b"\x89PNG"] * 4


def test_the_stand_in_is_labelled(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr("offline_audit.paper.experiment.STAND_IN_READS", 20)
    paper.command(out=tmp_path)
    text = capsys.readouterr().out
    assert "Generated stand-in, not the paper's trace" in text
    assert "ledger: the same" in text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({}, r"name one with --object; the most read objects are 'a\$x\^\$' \(40\)"),
        ({"object_id": "b"}, "'b' is never read"),
        ({"object_id": "other"}, "no time passes"),
        ({"object_id": "b", "trace": None}, "--object needs a trace"),
        ({"object_id": "b", "trace": __file__}, "line 1: .*not an IBM trace line"),
        ({"policy": ["lru"]}, "unknown policy 'lru'"),
    ],
)
def test_bad_calls_are_explained_and_write_nothing(trace, tmp_path, flags, message):
    with pytest.raises(UsageError, match=message):
        paper.command(**{"trace": trace, "out": tmp_path / "out"} | flags)
    assert not (tmp_path / "out").exists()


def test_without_matplotlib_it_names_the_extra(monkeypatch):
    monkeypatch.setattr(paper, "find_spec", lambda name: None)
    with pytest.raises(UsageError, match=r"dynrep\[paper\]"):
        paper.command()
