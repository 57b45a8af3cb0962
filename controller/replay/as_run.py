"""Replays the topic at the times at which the controller applied it.

The catalog's journal says where each partition's clock stood and what was rejected. Each partition is
priced on its own, as in the controller, and the results are added up.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import reduce
from math import inf
from operator import add

from controller.audit.as_run import open_runs
from controller.config import Config
from controller.errors import UsageError
from controller.replay.summary import Replayed
from controller.sources.files.tally import Tally
from offline_audit.comparison import Comparison, Result
from offline_audit.idle_storage import IdleCost
from policies.ledger import Ledger
from policies.lifecycle import Verdict


async def replay_as_run(config: Config, policies: Sequence[str]) -> Replayed:
    """Prices each partition by the config, to its latest checkpoint."""
    terms = config.terms()
    results = []
    start = inf
    async with open_runs(config) as runs:
        for run in runs:
            past_sites = {site for past in run.terms for site in past.prices.sites}
            if gone := past_sites - set(config.sites):
                raise UsageError(
                    f"--as-run: the catalog has had the site {min(gone)}, so the config needs it too"
                )
            comparison = Comparison(terms, policies, own_requests=True, trash_seconds=config.trash_seconds)
            async for step in run.steps():
                if isinstance(step, list) and step:
                    _, first_time = step[0]
                    start = min(start, first_time)
                    comparison.feed(step)
            results.append(comparison.result(run.final.time))
    if not results:
        raise UsageError("--as-run: the controller has not closed a window yet")
    total = _sum(results)
    return Replayed(total, terms, min(start, total.horizon), Tally())


def _sum(results: list[Result]) -> Result:
    ledgers = {
        policy: _sum_ledgers(result.ledgers[policy] for result in results) for policy in results[0].ledgers
    }
    unused: Counter[Verdict] = Counter()
    for result in results:
        unused.update(result.unused)
    return Result(
        horizon=max(result.horizon for result in results),
        events=sum(result.events for result in results),
        objects=sum(result.objects for result in results),
        optimum=sum(result.optimum for result in results),
        exact=all(result.exact for result in results),
        ledgers=ledgers,
        unused=dict(unused),
        other_sizes=sum(result.other_sizes for result in results),
        range_reads=sum(result.range_reads for result in results),
        homes=frozenset(home for result in results for home in result.homes),
        assumed_at_origin=sum(result.assumed_at_origin for result in results),
        own_requests={
            policy: sum(result.own_requests[policy] for result in results)
            for policy in results[0].own_requests
        },
        idle=sum((result.idle for result in results), IdleCost()),
        one_site_bills={
            site: sum(result.one_site_bills[site] for result in results) for site in results[0].one_site_bills
        },
        trash=sum(result.trash for result in results),
        writes=sum(result.writes for result in results),
        longest_silence_seconds=min(result.longest_silence_seconds for result in results),
        rule_costs=[
            reduce(add, costs) for costs in zip(*(result.rule_costs for result in results), strict=True)
        ],
    )


def _sum_ledgers(ledgers: Iterable[Ledger]) -> Ledger:
    total = Ledger()
    for ledger in ledgers:
        for site, part in ledger.accounts.items():
            account = total.account(site)
            for name in account.__struct_fields__:
                setattr(account, name, getattr(account, name) + getattr(part, name))
    return total
