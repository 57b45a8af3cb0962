"""Runs the first release for three days of a shifted clock, and saves what it stored in `stored/`.

    python -m tests.upgrade.make_stored

The days lie in the past, so that the data is old on any machine that opens it.
"""

import time

from tests.mistakes.installation import Installation, with_clock
from tests.servers.dynrep import Dynrep
from tests.servers.kafka import Kafka
from tests.servers.mosquitto import Mosquitto
from tests.servers.process import HOST, free_port, scratch_folder
from tests.upgrade import stored
from tests.upgrade.released import unpack_release

FIRST_NOON = 1_735_732_800  # 1 January 2025


def first_day(live):
    live.put("b", "imported", b"found in the store")
    live.succeed("import", "--site", "b")
    for site, name in ("a", "shared"), ("a", "rewritten"), ("a", "deleted"), ("c", "dir/moved"):
        live.write(site, name, f"{name}, first version".encode())
    live.wait_for_copies(a=3, b=1, c=1)
    for name in "rewritten", "deleted":
        live.copy_to("b", name)
    live.wait_for_copies(a=3, b=3, c=1)


def third_day(live):
    live.wait_for_copies(a=4, b=3)  # c's only copy has moved
    live.write("c", "rewritten", b"rewritten, second version")
    live.delete("c", "deleted")
    live.copy_to("b", "shared")
    live.send(b"not an event")
    live.wait_for_copies(a=2, b=2, c=1)


def leave_a_write_in_the_outbox(live):
    live.configure(kafka={"bootstrap_servers": f"{HOST}:{free_port()}"})
    live.start_agent("b")
    live.write("b", "unannounced", b"acknowledged while Kafka was unreachable")
    live.stop_agent("b")
    live.configure(kafka={"bootstrap_servers": live.kafka.bootstrap})


def main():
    with Kafka() as kafka, Mosquitto() as mosquitto, Dynrep() as dynrep:
        live = Installation(dynrep, dynrep.cwd, kafka, mosquitto, **stored.SECTIONS)
        stored.use_stored_topic(live)
        live.use_code(unpack_release(scratch_folder("released")))
        clock = live.folder / "clock"
        live.environment = with_clock(live.environment, clock)
        for day, work in (0, first_day), (2, third_day):
            clock.write_text(str(FIRST_NOON + day * stored.DAY_SECONDS - time.time()))
            work(live.start())
            live.stop_controller()
            live.succeed("run", "--stop-at-end")
            live.stop()
        leave_a_write_in_the_outbox(live)

        stored.STORED.mkdir(exist_ok=True)
        recording = stored.STORED / "recording.jsonl"
        live.succeed("record", recording, "--force")
        answers = {
            "audit": live.json("audit", "--once", "--history"),
            "status": live.status(),
            "explain": {name: live.json("explain", name) for name in ("shared", "dir/moved", "deleted")},
            "replay": live.json("replay", recording, "--policy", "zuo", "--skip-bad-rows"),
        }
        stored.write_json("answers.json", answers)
        stored.save(live)


if __name__ == "__main__":
    main()
