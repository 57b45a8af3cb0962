from collections import Counter
from unittest.mock import patch

import pytest
from hypothesis import given

from offline_audit.paper import RATE_SETS
from offline_audit.paper.allocation import allocate
from offline_audit.paper.examples import play_adversary, run_examples
from offline_audit.paper.experiment import TRANSFERS, check_claims, spread_over_sites, stand_in_times
from offline_audit.paper.game import terms_of
from policies.registry import policy_names
from policies.zuo import Zuo
from tests.policies.model import cases


def test_each_example_comes_close_to_its_limit_from_below():
    examples = run_examples(["zuo", "wang"])
    assert [example.limit for example in examples] == [3, 2.5, 2, 2.5, 3]
    for example in examples:
        assert example.limit - 0.005 < example.ratios[example.policy] < example.limit
    assert all(example.ratios["zuo"] < 1.01 for example in examples[:2])


@pytest.mark.parametrize("policy", policy_names())
def test_the_adversary_beats_every_policy(policy):
    assert play_adversary(policy).ratio > 2


def test_the_adversary_answers_what_the_policy_does():
    leaves, stays = play_adversary("zuo"), play_adversary("home")
    assert (leaves.dropped_at, leaves.read_site, leaves.ratio) == (200, "s2", pytest.approx(3, abs=1e-4))
    assert (stays.dropped_at, stays.read_site, stays.ratio) == (None, "s1", pytest.approx(2800 / 1360))


def test_one_read_of_each_type():
    reads = [(2, "s1"), (20, "s1"), (21, "s2"), (40, "s3"), (50, "s1"), (70, "s3"), (80, "s2")]
    allocation = allocate(terms_of([1, 2, 6], 12), reads)
    assert allocation.reads == [1, 2, 1, 1, 1, 1]
    assert allocation.costs == [24, (24 + 8) * 2, 36 + 8, 2, 12 + 6, 24 + 8]
    assert allocation.total == 184


@given(cases(max_reads=30))
def test_the_allocation_adds_up(case):
    terms = terms_of(case["rates"], case["transfer"], f"s{case['origin'] + 1}")
    allocation = allocate(terms, [(time, f"s{site + 1}") for time, site in case["reads"]])
    assert allocation.adds_up
    assert sum(allocation.costs) == pytest.approx(allocation.total, abs=1e-6)


def test_the_allocation_notices_a_policy_that_is_not_the_papers():
    with patch.object(
        Zuo, "_hand_over", lambda self, copies, special, site, now: copies.keep(special, now + 1)
    ):
        assert not allocate(terms_of([1, 2], 12), [(20, "s2"), (30, "s2")]).adds_up


def test_the_stand_in_has_the_papers_dimensions():
    reads = spread_over_sites(stand_in_times(0), 0)
    assert len(reads) == 11_683
    assert 0 < reads[0][0] < 600 < 604_200 < reads[-1][0] < 604_800
    counts = Counter(site for _, site in reads)
    assert len(counts) == 10
    assert all(1050 < count < 1290 for count in counts.values())


def test_claims_can_hold_and_fail():
    def curves(zuo, simple):
        return {"zuo": [zuo] * len(TRANSFERS), "wang": [1.5] * len(TRANSFERS), "simple": simple}

    closing = [[1.3 + gap / transfer for transfer in TRANSFERS] for gap in (90, 90, 50, 50)]
    assert all(claim.holds for claim in check_claims([curves(1.2, simple) for simple in closing]))
    opening = [simple[::-1] for simple in closing[::-1]]
    assert not any(claim.holds for claim in check_claims([curves(1.5, simple) for simple in opening])[1:])
    assert not check_claims([curves(2.1, closing[0])] * len(RATE_SETS))[0].holds
