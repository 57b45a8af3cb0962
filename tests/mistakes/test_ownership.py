"""A store obeys one catalog, and a catalog knows each site's store."""

from tests.mistakes.installation import assert_becomes, assert_stays, comes_true
from tests.servers.process import wait_until
from tests.system.deployment import event

OBJECTS = {"report": b"the only copy", "photos/cat": b"another only copy"}
FOREIGN = ("dynrep_agent_skipped_total", "foreign")


def production_with_objects(install):
    production = install().start()
    for name, data in OBJECTS.items():
        production.write("a", name, data)
    production.wait_for_copies(a=len(OBJECTS))
    return production


def seed_import_and_delete(staging, production):
    """Does in staging what erased production's objects, and checks that it does not."""
    whole = production.files()
    for name, data in OBJECTS.items():
        staging.put("a", name, data)
    staging.succeed("import", "--site", "a")
    assert_stays(production.files, whole)
    staging.send(*(event(name, "a", 0, "delete") for name in OBJECTS))
    assert_stays(production.files, whole)


def test_case_1_a_new_staging_on_productions_broker_erases_and_disturbs_nothing(install):
    production = production_with_objects(install)
    staging = install("staging", mqtt=production.sections["mqtt"])
    staging.agents = staging.start_agents()
    staging.controller = staging.start_controller(ready=False)
    seed_import_and_delete(staging, production)

    checked = staging.command("check")
    assert checked.returncode == 1
    assert "catalog" in checked.stdout

    # Production's own commands must not reach into staging's stores either.
    staged = staging.files()
    production.write("a", "new", b"after the clash")
    production.copy_to("b", "report")
    production.wait_for_copies(a=3, b=1)
    assert staging.files() == staged

    # The broker sends each killed agent's last will, on the topic of production's site.
    for agent in staging.agents.values():
        agent.kill()
    assert_stays(lambda: [production.metric("site_online", site) for site in "abc"], [1, 1, 1], seconds=1.5)
    production.assert_holds(OBJECTS | {"new": b"after the clash"})
    assert production.metric("unconfirmed_objects") == 0


def test_case_1_a_working_staging_that_is_given_productions_prefix_is_refused(install):
    production = production_with_objects(install)
    staging = install("staging").start()
    staging.stop()
    staging.configure(mqtt=production.sections["mqtt"])
    staging.start()
    seed_import_and_delete(staging, production)

    assert_becomes(staging.files, {})
    assert production.agent_metrics("a")[FOREIGN] > 0
    assert "catalog" in production.agents["a"].output()
    for side in production, staging:
        checked = side.command("check")
        assert checked.returncode == 1, checked.stdout
    production.assert_holds(OBJECTS)


def test_case_1_a_stray_controller_with_productions_sites_erases_nothing(install):
    production = production_with_objects(install)
    whole = production.files()
    stray = install("stray", mqtt=production.sections["mqtt"])
    stray.configure(**{f"sites.{site}": {"url": production.url(site)} for site in stray.sites})
    stray.controller = stray.start_controller(ready=False)
    stray.send(*(event(name, "a", len(data), "import") for name, data in OBJECTS.items()))
    comes_true(lambda: "dynrep recover" in stray.controller.output() or stray.metric("confirmed_copies", "a"))
    stray.send(*(event(name, "a", 0, "delete") for name in OBJECTS))
    assert_stays(production.files, whole)

    assert stray.probe(stray.controller, "readyz") == 503
    assert stray.command("check").returncode == 1
    assert production.probe(production.controller, "readyz") == 200
    production.assert_holds(OBJECTS)


def test_case_5_an_agent_that_starts_before_its_disk_is_mounted_takes_and_serves_nothing(install):
    live = production_with_objects(install)
    live.write("c", "moving", b"wanted at a")
    live.wait_for_copies(a=2, c=1)
    live.stop_agent("a")
    mount_point = live.folder / "a"
    disk = mount_point.rename(live.folder / "disk")
    mount_point.mkdir()
    live.start_agent("a")
    live.succeed("drain", "c")
    assert_stays(live.files, {("c", "moving"): b"wanted at a"})

    assert live.health("a") == 503
    assert live.request("a", "report")[0] == 503
    assert live.request("a", "new", "PUT", b"would vanish under the mount")[0] == 503
    assert live.request("a", "report", "DELETE")[0] == 503
    assert live.request("b", "report")[0] == 503, "the object exists, so this must not be a 404"
    assert live.command("check").returncode == 1

    live.stop_agent("a")
    mount_point.rename(live.folder / "hidden under the mount")
    disk.rename(mount_point)
    live.start()
    wait_until(lambda: ("c", "moving") not in live.files(), "the drain to end")
    live.assert_holds(OBJECTS | {"moving": b"wanted at a"})


def test_case_5_a_new_disk_is_used_once_the_operator_binds_it(install):
    live = production_with_objects(install)
    live.copy_to("b", "report")
    live.wait_for_copies(a=2, b=1)
    live.stop_agent("b")
    (live.folder / "b").rename(live.folder / "broken disk")
    (live.folder / "b").mkdir()
    live.start_agent("b")
    live.send(event("photos/cat", "b", len(OBJECTS["photos/cat"])))
    assert_stays(live.files, {("a", name): data for name, data in OBJECTS.items()})
    assert live.health("b") == 503

    live.succeed("bind", "b")
    assert_becomes(lambda: live.health("b"), 200)
    assert_becomes(live.files, {(site, name): data for site in "ab" for name, data in OBJECTS.items()})
    live.assert_holds(OBJECTS)
    live.assert_verifies()
