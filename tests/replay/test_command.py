"""`dynrep replay` on files."""

import gzip
import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.replay.workload import CONFIG, RATES, TRANSFER, as_csv, mixed_events, replay_json
from tests.sources.samples import TIME, s3_line

FIRST = Path(__file__).parents[2] / "examples" / "first"


def test_a_trace_worked_by_hand(dynrep, folder):
    # zuo: us from 0 to 60, eu from 50 to 70, one transfer. The optimum drops us at 50.
    rows = "time,object,site,size\n70,a,eu,1\n0,a,us,1\n50,a,eu,1\nbad\n99,a,us,1\n"
    result = replay_json(dynrep, "-", "--policy", "zuo", "--skip-bad-rows", "--until", "70", input=rows)
    released = {
        "events": 3,
        "objects": 1,
        "rejected": 1,
        "ignored": 0,
        "horizon": 70,
        "optimum": 150,
        "optimum_exact": True,
        "bound": 3,
        "policies": {"zuo": {"storage": 100, "transfer": 60, "total": 160, "ratio": 160 / 150}},
    }
    assert {key: result[key] for key in released} == released
    assert result["cheapest_baseline"] is result["recommendation"] is None


def test_the_bill_can_be_recomputed_from_the_commands(dynrep, folder):
    events = mixed_events(12_000)
    # Later events first, in several files, and more than fit in memory.
    cut = next(n for n in range(6000, 7000) if events[n].time > events[n - 1].time)
    (folder / "late.gz").write_bytes(gzip.compress(as_csv(events[cut:]).encode()))
    (folder / "early").write_text(as_csv(events[:cut]))
    horizon = events[-1].time + 500
    flags = ("--policy", "wang", "--until", str(horizon))
    result = replay_json(dynrep, "late.gz", "early", *flags, "--commands", "out.jsonl", "--memory-mib", "1")

    decisions = [json.loads(line) for line in (folder / "out.jsonl").read_text().splitlines()]
    times = [decision["time"] for decision in decisions]
    assert times == sorted(times)
    since, storage, transfer = {}, 0, 0
    for decision in decisions:
        copy, size = (decision["object"], decision["site"]), decision["size"]
        assert decision["reason"]
        if decision["command"] == "transfer":
            assert (decision["object"], decision["source"]) in since
            transfer += TRANSFER * size
        elif decision["command"] == "create":
            assert copy not in since
            since[copy] = decision["time"], size
        else:
            storage += (decision["time"] - since.pop(copy)[0]) * size * RATES[decision["site"]]
    storage += sum((horizon - time) * size * RATES[site] for (_, site), (time, size) in since.items())
    wang = result["policies"]["wang"]
    assert (wang["storage"], wang["transfer"]) == pytest.approx((storage, transfer), rel=1e-9)
    assert result == replay_json(dynrep, "-", *flags, input=as_csv(events))


def test_the_commands_give_the_bill_with_ranges_and_fees(dynrep, folder):
    get_fee, put_fee = 700, 1900
    (folder / "c.toml").write_text(
        CONFIG.replace("[prices]", f"[prices]\nget_fee = {get_fee}\nput_fee = {put_fee}")
    )
    events = mixed_events(2000)
    rows = [
        {"time": e.time, "object": e.object, "site": e.site, "size": e.size, "op": e.op}
        | ({"sent": e.size // 4} if e.op == "read" and number % 2 else {})
        for number, e in enumerate(events)
    ]
    trace = "\n".join(map(json.dumps, rows))
    reasons = set()
    for policy in ("simple", "home"):
        result = replay_json(dynrep, "-", "--policy", policy, "--commands", "out.jsonl", input=trace)
        decisions = map(json.loads, (folder / "out.jsonl").read_text().splitlines())
        transfers = [decision for decision in decisions if decision["command"] == "transfer"]
        for transfer in transfers:
            cost = TRANSFER * transfer.get("sent", transfer["size"])
            cost += {"remote_read": 0, "miss": put_fee}.get(transfer["reason"], put_fee + get_fee)
            assert transfer.get("cost", 0) == pytest.approx(cost)
            reasons.add((transfer["reason"], "sent" in transfer))
        total = sum(transfer.get("cost", 0) for transfer in transfers)
        assert total == pytest.approx(result["policies"][policy]["transfer"])
    assert len(reasons) == 4  # a miss, a move, and whole and partial remote reads


def test_a_split_download_is_no_saving(dynrep, folder):
    (folder / "c.toml").write_text(f'{CONFIG}[source.networks]\neu = ["0.0.0.0/0"]\n')
    log = "\n".join([s3_line(status="206 -", sizes="100 2500")] * 25 + [s3_line(status="404 NoSuchKey")])
    done = dynrep.run("replay", "-", "-c", "c.toml", "--report", "r.html", input=log)
    assert done.stdout.startswith("zuo costs 100.0% more than the cheapest baseline")
    for text in (done.stdout, (folder / "r.html").read_text()):
        assert "Ignored 1 request" in text
        assert "Do without dynrep." in text

    result = replay_json(dynrep, "-", "--baselines", input=log)
    zuo = result["policies"]["zuo"]
    assert (result["cheapest_baseline"], zuo["saving"], result["bound"]) == ("home", -1, None)
    assert zuo["bill"] == 2 * zuo["total"]


def test_a_changed_size_is_a_warning_beside_json(dynrep, folder):
    rows = "time,object,site,size\n0,a,us,1\n1,a,eu,9\n2,a,eu,9\n"
    done = dynrep.run("replay", "-", "-c", "c.toml", "--json", input=rows)
    assert "2 reads gave another size" in done.stderr
    assert json.loads(done.stdout)["other_sizes"] == 2


def test_a_detected_log_pays_a_second_transfer_outside_the_ratio(dynrep, folder):
    (folder / "c.toml").write_text(f'{CONFIG}[source.networks]\neu = ["0.0.0.0/0"]\n')
    result = replay_json(dynrep, "-", "--until", str(TIME + 1), input=f"{s3_line()}\n{s3_line()}")
    zuo = result["policies"]["zuo"]
    assert zuo["transfer"] == zuo["second_transfer"] == 4096 * TRANSFER
    assert zuo["ratio"] == (zuo["storage"] + zuo["transfer"]) / result["optimum"]


def test_no_event_gives_no_ratio(dynrep, folder):
    result = replay_json(dynrep, "-", "--report", "r.html", input="", env={"DYNREP_POLICY": "forever"})
    assert list(result["policies"])[:4] == ["forever", "zuo", "wang", "simple"]
    assert (result["events"], result["policies"]["zuo"]["ratio"]) == (0, None)


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ("t.csv --commands ./t.csv", "is also an input"),
        ("t.csv --commands old --policy zuo --policy wang", "one policy"),
        ("t.csv --policy best", "unknown policy 'best'"),
        ("t.csv missing.csv --commands old --report new", "cannot read missing.csv"),
        ("t.csv --report nowhere/r.html", "cannot write nowhere/r.html"),
        ("t.csv --report r.html --no-baselines", "does not go with --no-baselines"),
        ("t.csv --topic events", "one of the two"),
    ],
)
def test_a_bad_call_exits_2_and_changes_no_file(dynrep, folder, args, message):
    (folder / "old").write_text("precious")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    done = dynrep.run("replay", *args.split(), "-c", "c.toml")
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_the_first_example_prints_what_the_docs_show(dynrep):
    done = dynrep.run("replay", str(FIRST / "trace.csv"), "--config", str(FIRST / "config.toml"))
    assert done.returncode == 0
    assert done.stdout in (FIRST.parents[1] / "docs" / "replay.md").read_text()
    generated = subprocess.check_output([sys.executable, FIRST / "generate.py"], text=True)
    assert generated == (FIRST / "trace.csv").read_text()
