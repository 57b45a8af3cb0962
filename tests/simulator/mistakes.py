"""Ordinary mistakes and losses. Seeds and scenarios make the same ones."""

from dataclasses import replace
from typing import NamedTuple

from msgspec import json

from controller.agent import ownership
from controller.catalog.catalog import TABLES
from tests.simulator.catalog_checks import CatalogChecks
from tests.simulator.world import HOMES, SETTINGS, World

# Controllers' clocks differ a little, so a command this soon after a backup may bear a mark from before it.
MARK_ERROR_SECONDS = 0.5


class Backup(NamedTuple):
    at: float
    rows: dict[str, list]  # by table
    checks: CatalogChecks


def back_up(world):
    database = world.catalog.database
    rows = {table.name: database.query(f"SELECT * FROM {table.name}") for table in TABLES}
    return Backup(world.time.now(), rows, world.checks.copy())


def restore(world, backup):
    """The controllers start again on the backup, as if nothing had happened."""
    world.time.happened("catalog_restored", "operator")
    world.halt_controllers()
    catalog = world.new_catalog()
    for table, rows in backup.rows.items():
        catalog.database.query(f"DELETE FROM {table}")
        for row in rows:
            catalog.database.query(f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})", row)
    world.use_catalog(catalog, backup.checks)
    seqs = world.safety.highest_seq
    world.checks.sites_ahead = {site for site in seqs if seqs[site] / 1e6 > backup.at + MARK_ERROR_SECONDS}
    world.resume_controllers()


def lose_catalog(world):
    """The controllers start again on an empty one, and read the topic from its beginning."""
    world.time.happened("catalog_lost", "operator")
    world.halt_controllers()
    world.use_catalog(world.new_catalog())
    world.resume_controllers()


def lose_records(world, site):
    world.time.happened("records_lost", site)
    world.agents[site].lose_records()
    world.agents[site].start()


def mount_empty_store(world, site):
    world.time.happened("empty_store", site)
    world.agents[site].mount_other_store()
    world.agents[site].start()


def mount_foreign_store(world, site):
    """Another deployment's, with other bytes under the same names."""
    world.time.happened("swapped_store", site)
    store = world.agents[site].mount_other_store()
    store.notes[ownership.NOTE] = json.encode(
        ownership.Owner(ownership.FORMAT, "foreign", {site: store.id}, 1)
    )
    for name in world.users.history:
        store.write(name, b"foreign")
    world.agents[site].start()


def mount_own_store(world, site):
    world.time.note(site, "is back on its own store")
    world.agents[site].mount_own_store()
    world.agents[site].start()


def replace_disk(world, site):
    """The store and the records are gone for good, and the operator accepts the new disk."""
    agent = world.agents[site]
    world.time.happened("disk_replaced", site)
    for name in list(agent.store.objects):
        world.users.vanish(name, site)
    agent.mount_other_store()
    agent.keep_other_store()
    agent.start()
    world.operator.bind(site)


def start_staging(world):
    """A second deployment on the same broker, with the same sites' names and a copy of every object."""
    world.time.happened("second_catalog", "operator")
    settings = replace(SETTINGS, run=SETTINGS.run.model_copy(update={"lateness_seconds": 1}))
    staging = World(world.time.labelled("staging"), settings, name="staging")
    staging.agents["edge"].stop()  # it is in no config of this deployment's
    staging.broker.share_with(world.broker)
    world.neighbours.append(staging)
    for name in world.users.history:
        for site, content in world.contents(name).items():
            if site in HOMES and content == world.users.truth(name):
                staging.agents[site].store.write(name, content)
                staging.users.changed(name, site, content, 0.0, "earlier")
                staging.topic.produce(staging.users.import_event(name, site))
    return staging


def stop_staging(staging):
    staging.halt_controllers()
    for agent in staging.agents.values():
        agent.stop()
        agent.destroyed = True
