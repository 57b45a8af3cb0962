"""A live round on two buckets: import at an expensive site, and watch everything move to a cheap one."""

from tests.servers.process import wait_until
from tests.system.deployment import Deployment, content

SITES = {"cheap": 1, "costly": 4}
OBJECTS = {
    name: content(name, size) for name, size in {"a b+é": 10, "dir/large": 9 * 2**20, "dir/x": 1}.items()
}


def deploy_on(site_keys, *servers, **sections):
    """`servers` are the first arguments of a `Deployment`."""
    live = Deployment(*servers, sites=SITES, partitions=1, **sections)
    for site, keys in site_keys.items():
        set_store(live, site, keys)
    return live


def set_store(live, site, keys):
    live.configure(**{f"sites.{site}": {key: str(value) for key, value in keys.items()}})


def wait_for_objects(read_site, **expected):
    """`read_site` gives the bytes that a site's bucket holds, by name."""
    names = {site: sorted(objects) for site, objects in expected.items()}
    wait_until(lambda: {site: read_site(site) for site in SITES} == expected, f"the buckets to hold {names}")


def import_move_and_verify(live, read_site):
    """`OBJECTS` must be in the bucket of the site `costly`."""
    live.start_agents()
    controller = live.start_controller()
    assert live.json("import", "--site", "costly")["objects"] == len(OBJECTS)
    wait_for_objects(read_site, cheap=OBJECTS, costly={})
    verify(live)
    commands = live.status()["commands"]
    assert (commands["transfer"], commands["drop"]) == (len(OBJECTS), len(OBJECTS))
    return controller


def verify(live):
    wait_until(lambda: live.status()["pending_commands"] == 0, "the last ack")
    done = live.command("verify", "--rehash")
    assert done.returncode == 0, done.stdout + done.stderr
