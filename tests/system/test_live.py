"""The controller with real Kafka, Mosquitto and agents."""

import base64
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.servers.process import wait_until
from tests.system.deployment import CLIENT_TOKEN, content, event, http, scrape

RECEIVED = "dynrep_agent_received_bytes_total"


def test_an_object_follows_its_reads_writes_and_delete(deploy):
    live = deploy()
    live.start_agents()
    controller = live.start_controller()

    live.put("a", "dir/x", b"one")
    live.send(event("dir/x", "b", 3))
    wait_until(lambda: live.status()["commands"].get("drop") == 1, "b's copy to expire on an idle topic")
    live.wait_for_files({("a", "dir/x"): b"one"})

    live.put("c", "dir/x", b"second")
    live.send(event("dir/x", "c", 6, "write"))
    live.wait_for_files({("a", "dir/x"): b"second"})  # c is too dear for an only copy

    live.send(event("dir/x", "b", 0, "delete"))
    live.wait_for_files({})
    wait_until(lambda: live.status()["pending_commands"] == 0, "the last ack")

    metrics = scrape(controller.port)
    assert metrics["dynrep_events_total",] == 3
    assert metrics["dynrep_misses_total", "b"] == 1
    assert metrics["dynrep_cost_total", "transfer", "b"] == 6
    assert metrics["dynrep_cost_total", "storage", "b"] > 0
    assert metrics["dynrep_commands_total", "transfer"] == 2
    assert metrics["dynrep_commands_total", "drop"] == 4
    assert metrics["dynrep_confirmed_cost_total", "transfer", "a"] == 12
    assert not any("dir/x" in label for key in metrics for label in key)
    assert controller.stop() == 0


def test_bad_events_become_dead_letters_and_the_rest_go_on(deploy):
    live = deploy(partitions=1)
    bad = {
        b"\xff not json": "malformed",
        b'{"time": 1, "object": "x", "site": "mars", "size": 1}': "unknown_site",
        b'{"time": NaN, "object": "x", "site": "a", "size": 1}': "bad_number",
        b'{"time": 1, "object": "x", "site": "a", "size": -1}': "bad_number",
        b'{"time": 9e10, "object": "x", "site": "a", "size": 1}': "future",
        b" " * 70_000: "too_large",
    }
    live.send(event("x", "a", 1), *bad, event("x", "b", 1))
    controller = live.start_controller("--dry-run")
    live.wait_for_events(2)

    letters = live.dead_letters()
    assert [(letter["offset"], letter["reason"]) for letter in letters] == list(enumerate(bad.values(), 1))
    assert base64.b64decode(letters[0]["message_base64"]) == b"\xff not json"
    assert "mars" in letters[1]["detail"]
    metrics = scrape(controller.port)
    assert metrics["dynrep_rejected_events_total", "bad_number"] == 2
    assert live.status()["partitions"][0]["clock"] < time.time()

    # A late event counts at the clock, which only the journal knows.
    live.send(event("y", "c", 5, at=1))
    assert controller.stop() == 0
    ran, replayed = live.json("run", "--dry-run", "--stop-at-end"), live.json("replay", "--as-run")
    assert (ran["late"], replayed["events"]) == (1, 3)
    assert replayed["policies"]["zuo"]["total"] == pytest.approx(ran["cost"]["total"], rel=1e-9)


def test_a_dry_run_sends_nothing_and_goes_live_only_by_promotion(deploy):
    live = deploy(prices={"transfer": 3600})
    live.start_agents("a", "b")
    live.put("a", "x", b"one")
    live.send(event("x", "b", 3))

    dry = live.json("run", "--dry-run", "--stop-at-end")
    assert dry["cost"]["transfer"] == 3 * 3600
    assert dry["commands"] == {}
    assert live.files() == {("a", "x"): b"one"}

    refused = live.command("run")
    assert refused.returncode == 2
    assert "--promote" in refused.stderr
    assert live.json("run", "--promote", "--stop-at-end")["events"] == 1
    assert live.files() == {("a", "x"): b"one", ("b", "x"): b"one"}


def test_the_bytes_that_agents_move_for_their_readers_are_the_ledgers_transfer_cost(deploy):
    live = deploy(prices={"transfer": 3600}, agent={"client_token": CLIENT_TOKEN, "miss_wait_seconds": 60})
    live.start_agents()
    live.start_controller()

    def request(site, name, method="GET", data=None):
        return http(
            f"{live.url(site)}/objects/{name}", method, data, {"Authorization": f"Bearer {CLIENT_TOKEN}"}
        )

    objects = {f"o{index}": content(f"o{index}", 50_000 * index) for index in range(1, 5)}
    for name, data in objects.items():
        assert request("a", name, "PUT", data)[0] < 300
    live.wait_for_events(4)
    reads = [(site, name) for name in objects for site in "abc" for _ in range(5)]
    with ThreadPoolExecutor(10) as readers:
        assert list(readers.map(lambda read: request(*read), reads)) == [(200, objects[n]) for _, n in reads]
    live.wait_for_events(4 + len(reads))

    ports = [live.url(site).rpartition(":")[2] for site in "abc"]
    received = [value for port in ports for key, value in scrape(port).items() if key[0] == RECEIVED]
    assert sum(received) == 2 * sum(map(len, objects.values()))
    assert live.status()["cost"]["transfer"] == 3600 * sum(received)

    # A copy that vanished is made again for its next reader.
    (live.folder / "b" / "o3").unlink()
    assert request("b", "o3") == (200, objects["o3"])
    wait_until(lambda: live.files().get(("b", "o3")) == objects["o3"], "the copy to be made again")

    # Two sites write at once, and one wins everywhere. Then a delete reaches them all.
    with ThreadPoolExecutor(2) as writers:
        list(writers.map(lambda site: request(site, "o1", "PUT", site.encode()), "bc"))
    winners = [{b"b"}, {b"c"}]
    wait_until(lambda: {d for (_, n), d in live.files().items() if n == "o1"} in winners, "one winner")
    assert {request(site, "o1")[1] for site in "abc"} in winners
    request("a", "o2", "DELETE")
    wait_until(lambda: not any(name == "o2" for _, name in live.files()), "the delete to reach every site")
    assert [request(site, "o2")[0] for site in "abc"] == [404] * 3


def test_import_adopts_two_stores_that_mirror_each_other(deploy):
    live = deploy(prices={"transfer": 3600})
    for site, name, data in (
        ("b", "same", b"1"),
        ("c", "same", b"1"),
        ("b", "other", b"2"),
        ("c", "other", b"3"),
    ):
        live.put(site, name, data)
    live.start_agents("b", "c")
    for site in "bc":
        assert live.command("import", "--site", site).returncode == 0
        live.json("run", "--stop-at-end")
    # A spare copy goes once its bytes are proven equal. Other bytes under the same name are not ours.
    assert live.files() == {("b", "same"): b"1", ("b", "other"): b"2", ("c", "other"): b"3"}
