"""`frugal` with real brokers and agents, from the reads to the files, `explain` and the audit."""

from tests.servers.process import wait_until
from tests.system.deployment import event, scrape


def test_a_busy_object_is_copied_and_explain_says_why(deploy):
    top = {"policy": "frugal", "keep_origin": True}
    live = deploy(top=top, prices={"transfer": 3600, "put_fee": 5000}, partitions=1)
    live.configure(audit={"enabled": True})
    live.start_agents()
    controller = live.start_controller()
    objects = live.seed("a", 2)
    live.send(*(event("o0", "b", 10) for _ in range(60)), event("o1", "c", 10))
    wait_until(lambda: live.confirmed("b") == 1, "the copy at b")
    assert live.files()["b", "o0"] == objects["o0"]

    decision = live.json("explain", "o0")["decisions"]["b"]
    assert decision["choice"] in ("copied", "renewed")
    assert decision["expected_saving"] > decision["price"]
    assert "which is expected to save" in live.command("explain", "o0").stdout
    assert "Made no copy: it would cost 5,000.00" in live.command("explain", "o1").stdout

    promise = ("dynrep_audit_max_overspend",)
    assert wait_until(lambda: scrape(controller.port).get(promise), "the promise in the metrics") == 0.01

    assert controller.stop() == 0
    live.json("run", "--stop-at-end")
    report = live.json("audit", "--once")
    assert not report["overspent"]
    assert report["saved_against_home"] > 0
