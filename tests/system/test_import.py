"""`dynrep import` beside a real controller."""

import signal

from controller.agent.writes import BATCH_EVENTS
from controller.kafka.pacing import BATCHES_AHEAD
from tests.servers.process import wait_until
from tests.system.deployment import event


def test_an_import_waits_for_a_slow_controller_and_shows_its_progress(deploy):
    live = deploy()
    live.configure(kafka={"session_seconds": 30})
    ahead = (BATCHES_AHEAD + 1) * BATCH_EVENTS
    objects = ahead + BATCH_EVENTS
    for number in range(objects):
        live.put("a", f"o{number}", b"x")
    controller = live.start_controller()
    live.send(event("first", "b", 1))
    live.wait_for_events(1)

    controller.send_signal(signal.SIGSTOP)
    command = live.dynrep.start("import", "--config", live.path, "--site", "a", env=live.environment)
    wait_until(lambda: f"import: {ahead:,} of {objects:,} objects" in command.output(), "the import to wait")
    controller.send_signal(signal.SIGCONT)
    assert command.wait() == 0
    assert "full speed" not in command.output()

    live.wait_for_events(objects + 1)
    assert f"Importing at a: 0 of {objects:,} copies checked (0%)." in live.command("status").stdout
