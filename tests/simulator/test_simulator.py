import json
import os
import subprocess
import sys
from collections import Counter
from dataclasses import fields
from pathlib import Path

import pytest

from controller.admin.recover import verdict
from controller.admin.recover.deletes import Deletes
from controller.agent import drop
from controller.agent.clock import SiteClock
from controller.agent.commands import Executor
from controller.agent.ownership import Admission, Ownership
from controller.agent.trash import Trash
from controller.agent.writes import Writes
from controller.catalog.catalog import Catalog
from controller.core import echoes
from controller.core.bindings import Bindings
from controller.core.drops import Backing, Drops
from controller.core.intake import Feed
from controller.core.sites import Site
from controller.wire import Witness
from tests.simulator.catalog_checks import CatalogChecks
from tests.simulator.seeds import run_seed
from tests.simulator.timeline import Odds

SEEDS = 150
# Faults, and rare paths that they lead to. A simulator that no longer reaches one has gone blunt.
MUST_HAPPEN = [
    *(field.name for field in fields(Odds)),
    *("kafka_away", "site_down", "site_lost", "mqtt_cut", "peer_unreachable", "store_full"),
    *("copy_vanished", "copy_rotted", "partition_added", "pause", "drain", "import"),
    *("prices_changed", "policy_changed", "site_added", "site_removed", "config_refused"),
    *("unkeyed_event", "late_event", "repeated_event", "malformed_event"),
    *("direct_write", "direct_delete", "agent_write", "agent_delete"),
    *("catalog_lost", "catalog_restored", "records_lost", "recovered", "second_catalog", "foreign_command"),
    *("empty_store", "swapped_store", "wrong_store_refused", "disk_replaced", "bind", "skewed_agent"),
    *("echoed_write", "echoed_delete", "logged_write", "logged_delete", "ranged_read"),
    *("trash_write", "trash_cleared"),
    *("fenced", "forgotten", "resend", "removed", "was_set_aside"),
    *("ack_stale", "ack_changed", "ack_missing", "ack_no_witness", "ack_source_failed", "ack_failed"),
]


def test_every_seed_is_safe_and_converges():
    counts = Counter()
    for seed in range(SEEDS):
        result = run_seed(seed)
        if result.error is not None:
            pytest.fail(result.report(), pytrace=False)
        counts.update(result.counts)
    assert [kind for kind in MUST_HAPPEN if not counts[kind]] == []


def test_a_seed_gives_the_same_run_in_any_process():
    command = [sys.executable, "-m", "tests.simulator", "--seeds", "3", "--first", "7", "--trace"]
    env = os.environ | {"PYTHONHASHSEED": "random"}
    done = subprocess.run(command, cwd=Path(__file__).parents[2], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    *trace, outcome = done.stdout.splitlines()
    assert trace == [line for seed in (7, 8, 9) for line in run_seed(seed).time.trace().splitlines()]
    assert json.loads(outcome)["failed"] == []


def first_failure(*rules, focus=None):
    for seed in range(2 * SEEDS):
        if (result := run_seed(seed, focus)).rule in rules:
            return result
    pytest.fail(f"no seed broke one of the rules {rules}")


def test_it_fails_without_the_last_copy_check_and_says_how_to_see_that_again(monkeypatch):
    def anyone(self, record, site, wanted, rule, unreachable):
        version = record.version
        others = [other for other in self._sites if other != site] if version else []
        return Backing([Witness(other, version.id, version.checksum or "") for other in others])

    monkeypatch.setattr(Drops, "backing", anyone)
    result = first_failure("last copy")
    assert f"--seeds 1 --first {result.seed}" in result.report()
    assert f"drop <{result.error.name}>" in result.report()


def test_bytes_are_lost_without_the_agents_last_copy_check(monkeypatch):
    async def nobody_objects(objects, peers, command):
        return None

    monkeypatch.setattr(drop, "_ask_witnesses", nobody_objects)
    assert "no site holds" in str(first_failure("object lost").error)


def test_it_fails_without_the_agents_sequence_check(monkeypatch):
    check = Executor._answer_from_memory

    def only_repeats(self, slot, command):
        return check(self, slot, command) if command.seq == slot.record.seq else None

    monkeypatch.setattr(Executor, "_answer_from_memory", only_repeats)
    assert "obeyed" in str(first_failure("stale command", focus="late_messages").error)


def test_it_fails_without_the_controllers_sequence_check(monkeypatch):
    monkeypatch.setattr(Site, "awaits", lambda self, ack: ack.object in self.pending)
    result = first_failure("last copy", "source dropped", "site cap", "convergence")
    assert result.counts["resend"] or result.counts["message_repeated"]


def test_it_fails_without_the_fence(monkeypatch):
    monkeypatch.setattr(Catalog, "check_fence", lambda self, epochs: None)
    assert "former owner" in str(first_failure("fence").error)


def test_the_bill_is_wrong_without_the_fence(monkeypatch):
    monkeypatch.setattr(Catalog, "check_fence", lambda self, epochs: None)
    monkeypatch.setattr(CatalogChecks, "check_owner", lambda self, step: None)
    assert first_failure("ledger").counts["claim"] > 1


def test_it_fails_if_drops_are_sent_while_behind(monkeypatch):
    monkeypatch.setattr(Feed, "is_behind", lambda self, wall, max_lag_seconds: False)
    assert "dropped with" in str(first_failure("behind", focus="kafka_away").error)


def test_it_fails_if_an_agent_obeys_any_catalog(monkeypatch):
    admit = Ownership.admit

    async def anyone(self, catalog, store, greeting):
        admission = await admit(self, catalog, store, greeting)
        return Admission.OBEY if admission is Admission.FOREIGN else admission

    monkeypatch.setattr(Ownership, "admit", anyone)
    assert first_failure("foreign catalog", focus="second_catalog").counts["second_catalog"]


def test_it_fails_if_a_controller_believes_any_stores_acks(monkeypatch):
    monkeypatch.setattr(Bindings, "accepts", lambda self, site, acks, wall: True)
    assert "its acks count" in str(first_failure("wrong store", focus="second_catalog").error)


def test_it_fails_if_an_agent_serves_from_the_wrong_store(monkeypatch):
    monkeypatch.setattr(Ownership, "_deny", lambda self, who, known_store: None)
    assert "was told" in str(first_failure("wrong store", focus="wrong_store").error)


def test_it_fails_if_a_restored_catalog_goes_unnoticed(monkeypatch):
    site_past = Catalog.site_past
    monkeypatch.setattr(Catalog, "site_past", lambda self, site: site_past(self, site)._replace(mark=2**62))
    assert first_failure("restored", focus="restored_catalog").counts["catalog_restored"]


def test_it_fails_if_the_echo_of_a_drop_is_believed(monkeypatch):
    monkeypatch.setattr(echoes, "_rule_on_delete", lambda record, event, removals: echoes.Ruling.USERS)
    assert "no user's delete" in str(first_failure("echo", focus="echoes").error)


def test_it_fails_if_the_echo_of_a_transfer_is_believed(monkeypatch):
    monkeypatch.setattr(echoes, "_rule_on_write", lambda record, event, writes: echoes.Ruling.USERS)
    assert "op='write'" in str(first_failure("echo", focus="echoes").error)


def test_it_fails_if_a_recovery_forgets_deletes(monkeypatch):
    monkeypatch.setattr(verdict, "judge_deletes", lambda sites, changes: Deletes())
    assert "brought back" in str(first_failure("recovery", focus="lost_catalog").error)


def test_it_fails_if_a_recovery_takes_the_first_bytes_that_it_finds(monkeypatch):
    winner = verdict._winner
    monkeypatch.setattr(verdict, "_winner", lambda found, at: winner(found, at) and found[0])
    assert "older version" in str(first_failure("recovery", focus="lost_catalog").error)


def test_it_fails_if_an_agent_keeps_its_own_time(monkeypatch):
    monkeypatch.setattr(SiteClock, "correction_seconds", 0.0)
    assert "kept its own" in str(first_failure("clock", focus="skew").error)


def test_it_fails_if_a_change_is_stamped_by_the_clock_alone(monkeypatch):
    monkeypatch.setattr(SiteClock, "hear", lambda self, controller_time, sent_tick: None)
    monkeypatch.setattr(Writes, "_next_time", lambda self, record, entry, known: self._objects.clock())
    assert "before one that it knew of" in str(first_failure("clock", focus="skew").error)


def test_it_fails_if_no_copy_goes_to_the_trash(monkeypatch):
    monkeypatch.setattr(Drops, "_is_for_trash", lambda self, cached, site: False)
    assert "no trash has had" in str(first_failure("trash").error)


def test_it_fails_if_the_trash_is_cleared_early(monkeypatch):
    add = Trash.add
    monkeypatch.setattr(Trash, "add", lambda self, *item: add(self, *item[:-1], seconds=1.0))
    assert "early" in str(first_failure("trash").error)
