"""The table of each policy's costs, which the terminal and the page both show."""

from dataclasses import dataclass

from offline_audit.comparison import Result
from offline_audit.report.figures import money, ratio_text
from offline_audit.report.notes import optimum_name
from offline_audit.report.savings import Saving, baselines_by_bill, cheapest_baseline, dynrep_policies
from policies.registry import BASELINES
from policies.terms import Terms


@dataclass(frozen=True)
class CostRow:
    name: str
    cells: list[str]


@dataclass(frozen=True)
class CostTable:
    headings: list[str]  # of the cells
    rows: list[CostRow]  # dynrep's policies, the baselines from the cheapest, and last the optimum


def cost_table(result: Result, terms: Terms) -> CostTable:
    """Has a column for second transfers, own requests, the trash and the whole bill only where they apply."""
    names = [*dynrep_policies(result), *baselines_by_bill(result)]
    # The smallest bill sets the decimals, since the choice is among the cheap rows.
    scale = min((bill for name in names if (bill := result.spent(name))), default=0.0)
    baseline = cheapest_baseline(result)

    def cells_of(name: str) -> dict[str, str]:
        ledger = result.ledgers[name]
        cells = {
            "storage": money(ledger.storage, scale),
            "transfer": money(ledger.transfer, scale),
            "total": money(ledger.total, scale),
            "ratio": ratio_text(result.ratio(name)),
        }
        if terms.served_remotely:
            cells["second transfer"] = money(ledger.second_transfer, scale)
        if result.own_requests:
            own = result.own_requests.get(name)
            cells["own requests"] = "" if own is None else money(own, scale)
        if result.trash:
            cells["trash"] = "" if name in BASELINES else money(result.trash, scale)
        if terms.served_remotely or result.own_requests or result.trash:
            cells["bill"] = money(result.spent(name), scale)
        if baseline is not None:
            cells[f"against {baseline}"] = (
                "" if name == baseline else Saving.of(result, name, baseline).text()
            )
        return cells

    rows = {name: cells_of(name) for name in names}
    headings = list(rows[names[0]])
    least = {"total": money(result.optimum, scale), "ratio": ratio_text(1.0 if result.optimum else None)}
    return CostTable(
        headings,
        [
            *(CostRow(name, list(cells.values())) for name, cells in rows.items()),
            CostRow(optimum_name(result), [least.get(heading, "") for heading in headings]),
        ],
    )
