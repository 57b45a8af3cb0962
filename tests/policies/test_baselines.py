import pytest

from policies.prices import Prices
from policies.registry import BASELINES
from policies.terms import Terms
from tests.policies.worlds import Run

PRICES = Prices({"us": 1, "eu": 2, "jp": 3}, 10)
READS = [(10, "us"), (14, "us"), (50, "us"), (60, "eu")]
# Storage and transfers of an object born at eu, up to time 100.
BILLS = {"everywhere": (600, 20), "home": (200, 30), "forever": (290, 10), "fixed": (200 + 9 + 5, 20)}
BILLS |= dict.fromkeys(["fixed_7d", "fixed_30d", "fixed_90d"], BILLS["forever"])


@pytest.mark.parametrize("name", BASELINES)
def test_bills(name):
    run = Run(Terms(PRICES, "eu", name, fixed_lifetime_seconds=5))
    run.play(READS, 100)
    assert (run.ledger.storage, run.ledger.transfer) == BILLS[name]
    assert run.placer.policy.bound() is None
    assert run.ledger.second_transfer == 0


@pytest.mark.parametrize(("name", "second"), [("everywhere", 0), ("home", 0), ("forever", 10), ("fixed", 20)])
def test_only_a_copy_made_on_a_miss_is_a_second_transfer(name, second):
    run = Run(Terms(PRICES, "eu", name, served_remotely=True, fixed_lifetime_seconds=5))
    assert run.play(READS, 100)[0] == sum(BILLS[name])
    assert run.ledger.second_transfer == run.ledger.accounts["us"].second_transfer == second
