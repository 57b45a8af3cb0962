import json
import os
import subprocess
import sys
from collections import Counter
from dataclasses import fields
from pathlib import Path

import pytest

from controller.agent import drop
from controller.agent.commands import Executor
from controller.catalog.catalog import Catalog
from controller.core.drops import Drops
from controller.core.intake import Feed
from controller.core.sites import Site
from controller.wire import Witness
from tests.simulator.catalog_checks import CatalogChecks
from tests.simulator.seeds import run_seed
from tests.simulator.timeline import Odds

SEEDS = 300
ONCE_FAILED = [5086, 5270, 7130, 9403, 9954]
# Faults, and rare paths that they lead to. A simulator that no longer reaches one has gone blunt.
MUST_HAPPEN = [
    *(field.name for field in fields(Odds)),
    *("kafka_away", "site_down", "site_lost", "mqtt_cut", "peer_unreachable", "store_full"),
    *("copy_vanished", "copy_rotted", "partition_added", "pause", "drain", "import"),
    *("prices_changed", "policy_changed", "site_added", "site_removed", "config_refused"),
    *("unkeyed_event", "late_event", "repeated_event", "malformed_event"),
    *("direct_write", "direct_delete", "agent_write", "agent_delete"),
    *("fenced", "forgotten", "resend", "removed", "was_set_aside"),
    *("ack_stale", "ack_changed", "ack_missing", "ack_no_witness", "ack_source_failed", "ack_failed"),
]


def test_every_seed_is_safe_and_converges():
    counts = Counter()
    for seed in [*ONCE_FAILED, *range(SEEDS)]:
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


def first_failure(*rules):
    for seed in range(SEEDS):
        if (result := run_seed(seed)).rule in rules:
            return result
    pytest.fail(f"no seed broke one of the rules {rules}")


def test_it_fails_without_the_last_copy_check_and_says_how_to_see_that_again(monkeypatch):
    def anyone(self, record, site, wanted):
        version = record.version
        others = [other for other in self._sites if other != site] if version else []
        return [Witness(other, version.id, version.checksum or "") for other in others]

    monkeypatch.setattr(Drops, "witnesses", anyone)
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
    assert "obeyed" in str(first_failure("stale command").error)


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
    assert "dropped with" in str(first_failure("behind").error)
