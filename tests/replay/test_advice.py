"""The headline and the recommendation, for bills that are set by hand."""

from dataclasses import replace

import pytest

from controller.replay.summary import Replayed, as_text
from controller.sources.files.tally import Tally
from offline_audit.comparison import Result
from offline_audit.idle_storage import IdleCost
from offline_audit.report.advice import recommend
from offline_audit.report.savings import Saving, cheapest_baseline
from policies.ledger import Account, Ledger
from policies.prices import Prices
from policies.registry import BASELINES
from policies.terms import DAY_SECONDS, Terms

# A copy breaks even after 20 days.
TERMS = Terms(Prices({"us": 1, "eu": 1}, 20, unit_seconds=DAY_SECONDS), "us")


def ledger(total, second_transfer=0):
    at_home = Account(storage=total / 2, size_bytes=100)
    abroad = Account(transfer=total / 2, second_transfer=second_transfer)
    return Ledger(accounts={"us": at_home, "eu": abroad})


def result_of(days=365, scale=1, **totals):
    """The cheapest baseline is fixed_30d, at 10,000, unless `totals` say otherwise."""
    totals |= {name: totals.get(name, 10_000 if name == "fixed_30d" else 50_000) for name in BASELINES}
    ledgers = {name: ledger(total * scale) for name, total in totals.items()}
    return Result(days * DAY_SECONDS, 100, 10, 5000 * scale, True, ledgers, {}, 0)


@pytest.mark.parametrize(
    ("result", "course", "policy", "words"),
    [
        (result_of(zuo=11_000, frugal=8800), "run", "frugal", "12.0% less than a lifetime of 30 days"),
        (result_of(frugal=8800), "run", "frugal", "100.00 a month"),
        (result_of(zuo=7000, frugal=8800), "run", "frugal", "zuo did better on this trace"),
        (result_of(zuo=7000, frugal=10_100), "run", "zuo", "here it costs 1.0% more"),
        (result_of(zuo=7000), "run", "zuo", "--policy frugal"),
        (result_of(zuo=11_000, frugal=9600), "do_without", None, "frugal, costs 4.0% less"),
        (result_of(zuo=11_000), "do_without", None, "frugal was not priced"),
        (result_of(frugal=8800, scale=0.01), "do_without", "frugal", "only 1.000 a month"),
        (result_of(frugal=8800, days=19), "replay_longer", "frugal", "in only 19 days"),
        (result_of(frugal=8800, days=0), "replay_longer", "frugal", "in only 0 seconds"),
        (result_of(frugal=8800, days=21), "run", "frugal", 'policy = "frugal"'),
        (result_of(frugal=1, home=0), "do_without", None, "1.000 more than one home"),
        (result_of(frugal=1, scale=0), "do_without", None, "the same as one home"),
    ],
)
def test_the_recommendation(result, course, policy, words):
    advice = recommend(result, TERMS, 0)
    assert (advice.course, advice.policy) == (course, policy)
    assert words in advice.text


def test_own_requests_can_turn_a_saving_into_a_loss():
    result = replace(result_of(frugal=8800), own_requests={"frugal": 1500})
    text = as_text(Replayed(result, TERMS, 0, Tally()))
    assert text.startswith("frugal costs 3.0% more than the cheapest baseline: a loss of 300.00.\n")
    assert "Recommendation: Do without dynrep." in text.split("\n\n")[-1]


def test_a_saving_that_rests_on_guesses_is_not_recommended():
    result = replace(result_of(frugal=8800), other_sizes=2)
    text = as_text(Replayed(result, TERMS, 0, Tally(guessed_sizes=2)))
    headline, *_, advice = text.split("\n\n")
    assert "Do not trust this yet: it rests on guessed sizes and sizes that changed." in headline
    assert advice.startswith("Recommendation: Check the input before you decide.")
    assert "Do not trust" not in as_text(Replayed(result_of(frugal=8800), TERMS, 0, Tally(guessed_sizes=1)))

    advice = recommend(result_of(frugal=11_000), TERMS, 0, ["guessed sites"])
    assert advice.course == "do_without"
    assert "a better input may say otherwise" in advice.text


def test_the_trash_can_turn_a_saving_into_a_loss():
    advice = recommend(replace(result_of(frugal=8800), trash=1500), TERMS, 0)
    assert advice.course == "do_without"
    assert "With trash_seconds = 0, frugal costs 12.0% less." in advice.text


def test_some_of_the_baselines_are_not_enough_for_a_headline():
    result = result_of(frugal=8800)
    del result.ledgers["fixed_30d"]
    assert cheapest_baseline(result) is None
    assert recommend(result, TERMS, 0) is None


@pytest.mark.parametrize(
    ("idle", "words"),
    [
        (IdleCost(6000, 4000), "tiering will save more than dynrep: about 40%"),
        (IdleCost(6000, 1000), "compare the store's own tiering, which saves about 10%"),
        (IdleCost(6000, 0), "too small"),
    ],
)
def test_tiering_is_named_where_idle_data_is_most_of_the_bill(idle, words):
    result = result_of(frugal=8800)
    assert words in recommend(replace(result, idle=idle), TERMS, 0).text
    assert "tiering" not in recommend(replace(result, idle=replace(idle, storage=4900)), TERMS, 0).text


def test_a_saving_that_rests_on_the_baselines_second_transfers_says_so():
    logs = replace(TERMS, served_remotely=True)
    result = result_of(frugal=9900)
    result.ledgers["fixed_30d"] = ledger(10_000, second_transfer=5000)
    assert "against that it costs 1.0% less" in recommend(result, logs, 0).text

    result = result_of(frugal=0)
    result.ledgers["frugal"] = ledger(8000, second_transfer=4000)
    assert "may pay if clients read through the agents" in recommend(result, logs, 0).text


def test_a_saving_that_one_move_would_give_too_says_so():
    result = replace(result_of(frugal=8800), one_site_bills={"us": 50_000, "eu": 9000})
    advice = recommend(result, TERMS, 0)
    assert advice.summary.startswith("Move your data to eu")
    assert "frugal costs 2.2% less than that" in advice.text
    assert " eu" not in recommend(result, replace(TERMS, keep_origin=("",)), 0).text
    assert " eu" not in recommend(replace(result, one_site_bills={"eu": 9400}), TERMS, 0).text


@pytest.mark.parametrize(
    ("bill", "baseline_bill", "words"),
    [
        (0, 0, "the same as, no saving"),
        (0.1 + 0.2, 0.3, "the same as, no saving"),
        (9999, 10_000, "about the same as, a saving of 1.000"),
        (1, 1e6, "over 99.9% less than, a saving of 999,999"),
        (2, 1, "100.0% more than, a loss of 1.000"),
        (0.406, 0.002836, "143 times as much as, a loss of 0.4032"),
        (2e-9, 4e-9, "50.0% less than, a saving of 2.000e-09"),
    ],
)
def test_odd_amounts_read_sensibly(bill, baseline_bill, words):
    saving = Saving("zuo", "home", bill, baseline_bill)
    assert f"{saving.text()} {saving.link()}, {saving.amount_text()}" == words
