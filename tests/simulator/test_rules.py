"""The seeds with placement rules, and proof that their checks notice when a safeguard is taken away."""

from collections import Counter

import pytest

from controller.agent.local_objects import LocalObjects
from controller.agent.spreading.spreader import Spreader
from controller.core import drops, wanted
from tests.simulator.seeds import run_seed

SEEDS = {"loss": 80, "rules": 25}
MUST_HAPPEN = {
    "loss": ["site_lost", "write_acknowledged", "write_kept", "read_succeeded", "agent_delete", "removed"],
    "rules": ["rules_changed", "write_kept", "direct_write", "copy_vanished", "recovered", "drain"],
}


@pytest.mark.parametrize("focus", SEEDS)
def test_every_seed_keeps_its_rules(focus):
    counts = Counter()
    for seed in range(SEEDS[focus]):
        result = run_seed(seed, focus)
        if result.error is not None:
            pytest.fail(result.report(), pytrace=False)
        counts.update(result.counts)
    assert [kind for kind in MUST_HAPPEN[focus] if not counts[kind]] == []


@pytest.mark.parametrize(
    ("seed", "focus"), [(36408, "loss"), (40930, "loss"), (372, "rules"), (489, "rules")]
)
def test_neither_a_late_event_nor_a_drop_that_is_tried_again_leaves_a_copy_untracked(seed, focus):
    assert run_seed(seed, focus).error is None


async def _nothing(*_):
    pass


def _one_witness(self, record, site, wanted, rule, unreachable):
    backing = _BACKING(self, record, site, wanted, None, unreachable)
    return backing and backing._replace(witnesses=backing.witnesses[:1])


_BACKING = drops.Drops.backing
SABOTAGE = {
    "no second copy of a write": (Spreader, "others_needed", lambda *_: 0, ["too few copies"]),
    "no end to a write cut short": (Spreader, "keep_finishing", _nothing, ["convergence", "not healed"]),
    "one witness": (drops.Drops, "backing", _one_witness, ["too few copies"]),
    "no stand-ins": (wanted, "_stand_ins", lambda *_: [], ["not healed"]),
    "any site": (LocalObjects, "may_hold", lambda *_: True, ["barred site"]),
}


@pytest.mark.parametrize("sabotage", SABOTAGE)
def test_it_fails_with(monkeypatch, sabotage):
    *patch, rules = SABOTAGE[sabotage]
    monkeypatch.setattr(*patch)
    assert any(run_seed(seed, "loss").rule in rules for seed in range(200))
