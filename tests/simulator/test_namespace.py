"""The seeds with directories, and proof that their checks notice when a safeguard is taken away."""

from collections import Counter

import pytest

from controller.agent.directory.claims import Claims
from controller.agent.directory.neighbour import Neighbour
from controller.agent.directory.replica import Replica
from tests.simulator.seeds import run_seed

SEEDS = 25
MUST_HAPPEN = [
    *("partition", "fresh_look", "stale_in_partition"),
    *("conditional_won", "conditional_lost", "conditional_refused"),
]


def test_every_seed_keeps_one_namespace():
    counts = Counter()
    for seed in range(SEEDS):
        result = run_seed(seed, "namespace")
        if result.error is not None:
            pytest.fail(result.report(), pytrace=False)
        counts.update(result.counts)
    assert [kind for kind in MUST_HAPPEN if not counts[kind]] == []


async def _nothing(*_):
    return []


async def _tell_and_never_wait(self, change):
    self._granted_until = 0.0
    await _TELL(self, change)


async def _claim_has_ended(*_):
    return True


_TELL = Neighbour.tell
SABOTAGE = {
    "no announcement": (Replica, "announce", _nothing, "stale"),
    "no catching up": (Replica, "_catch_up", _nothing, "stale"),
    "no wait for a lease": (Neighbour, "tell", _tell_and_never_wait, "stale"),
    "no wait for a claim": (Claims, "_try_to_end", _claim_has_ended, "two winners"),
    "no pull unasked": (Neighbour, "follow", _nothing, "directories differ"),
}


@pytest.mark.parametrize("sabotage", SABOTAGE)
def test_it_fails_with(monkeypatch, sabotage):
    *patch, rule = SABOTAGE[sabotage]
    monkeypatch.setattr(*patch)
    assert any((run_seed(seed, "namespace").rule or "").startswith(rule) for seed in range(5 * SEEDS))
