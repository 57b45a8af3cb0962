"""A full disk, and a broker that takes only small messages."""

import errno
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.mistakes.installation import assert_becomes, comes_true
from tests.servers.mosquitto import Mosquitto
from tests.servers.process import Process, find_program
from tests.servers.server import clean_environment
from tests.system.deployment import content

DISK_BYTES = 64 * 2**20
MOUNT_AND_RUN = f'mount -t tmpfs -o size={DISK_BYTES} tmpfs "$0" && exec "$@"'


@contextmanager
def agent_on_a_small_disk(live, site):
    """Yields the store as the agent sees it. The disk is mounted for that process alone, and ends with it."""
    store = live.folder / site
    command = [find_program("unshare"), "--map-root-user", "--mount", "sh", "-c", MOUNT_AND_RUN, store]
    command += [sys.executable, "-m", "controller", "agent", "--config", live.path, "--site", site]
    env = clean_environment() | {name: str(value) for name, value in live.environment.items()}
    with Process(command, live.folder / "small-disk.log", cwd=live.dynrep.cwd, env=env) as agent:
        live.agents[site] = agent
        try:
            yield Path(f"/proc/{agent.pid}/root{store}")
        finally:
            print(f"--- the agent on the small disk\n{agent.output()}")


def fill(disk):
    """Takes every free byte, as another program on that disk would."""
    with (disk / ".dynrep" / "another program's file").open("ab", buffering=0) as file:
        try:
            while True:
                file.write(bytes(2**16))
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise


@pytest.mark.skipif(sys.platform != "linux", reason="a private mount needs Linux")
def test_case_14_a_full_site_deletes_and_drains_and_says_that_it_is_full(install):
    live = install()
    objects = {f"o{index}": content(f"o{index}", 2**20) for index in range(6)}
    with agent_on_a_small_disk(live, "b") as disk:
        live.start()
        for name, data in objects.items():
            live.write("b", name, data)
        live.wait_for_copies(b=6)

        fill(disk)
        assert live.request("b", "new", "PUT", bytes(2**20))[0] in (503, 507)
        assert live.read("b", "o1") == objects["o1"]
        # These are judged after the delete, which ends the shortage.
        said_so = comes_true(lambda: live.health("b") == 503)
        checked = live.command("check")
        live.delete("b", "o0")
        assert live.read("b", "o0") is None
        assert said_so
        assert checked.returncode == 1
        assert "its disk is full" in checked.stdout
        assert_becomes((disk / "o0").exists, False)

        fill(disk)
        live.succeed("drain", "b")
        assert_becomes(lambda: list(disk.glob("o*")), [])
        live.assert_holds(objects | {"o0": None, "new": None})

        (disk / ".dynrep" / "another program's file").unlink()
        assert_becomes(lambda: live.health("b"), 200)
        live.write("b", "new", b"there is room again")


def test_case_17_long_names_pass_a_broker_that_takes_128_kb_a_message(install):
    # The second kind of name is three times as long once JSON has escaped it.
    folders = ["/".join([letter * 199] * 3) for letter in ("n", '"')]
    names = [f"{folder}/{index}" for folder in folders for index in range(200)]
    with Mosquitto(settings="allow_anonymous true\nmax_packet_size 131072") as broker:
        live = install(broker=broker, partitions=1).start()
        for name in names:
            live.put("b", name, b"bytes")
        live.succeed("import", "--site", "b")
        live.succeed("drain", "b")
        comes_true(lambda: not live.metric("confirmed_copies", "b") and live.metric("confirmed_copies", "a"))
        assert "oversize packet" not in broker.output()
        live.wait_for_files({("a", name): b"bytes" for name in names})
        assert [live.metric("site_online", site) for site in "abc"] == [1, 1, 1]
