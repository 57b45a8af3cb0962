"""Writes dashboards/dynrep.json with Grafana's Foundation SDK: `python deploy/grafana/generate.py`.

Every controller exports the totals of the whole catalog, and they survive restarts. So no query of theirs
adds instances up, and none uses `rate` or `increase`, which lose what happened before an instance began.
"""

from collections.abc import Mapping
from pathlib import Path

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as looks
from grafana_foundation_sdk.models import dashboard as model

OUTPUT = Path(__file__).parent / "dashboards" / "dynrep.json"
SOURCE = looks.DataSourceRef(type_val="prometheus", uid="${datasource}")
# Costs are in whatever currency the config's prices are.
MONEY = "short"


def series(name: str, *matchers: str) -> str:
    selector = ", ".join(['job=~"$job"', *matchers])
    return f"dynrep_{name}{{{selector}}}"


def by(labels: str) -> str:
    return f" by ({labels}) " if labels else ""


def now(name: str, labels: str = "", *matchers: str) -> str:
    return f"max{by(labels)}({series(name, *matchers)})"


def growth(name: str, labels: str, *matchers: str) -> str:
    """Over the dashboard's range."""
    least = f"min{by(labels)}(min_over_time({series(name, *matchers)}[$__range]))"
    return f"{now(name, labels, *matchers)} - {least}"


def per_second(name: str, labels: str = "", *matchers: str) -> str:
    """Each instance sees the same slope, for however much of the interval it lived."""
    return f"avg{by(labels)}(clamp_min(deriv({series(name, *matchers)}[$__rate_interval]), 0))"


def query(expression: str, legend: str, index: int) -> prometheus.Dataquery:
    return prometheus.Dataquery().expr(expression).legend_format(legend).ref_id(chr(ord("A") + index))


def tile(title: str, meaning: str, unit: str, span: int, queries: Mapping[str, str]) -> stat.Panel:
    """`queries` are by legend."""
    panel = stat.Panel().title(title).description(meaning).datasource(SOURCE).unit(unit).span(span).height(5)
    for index, (legend, expression) in enumerate(queries.items()):
        panel.with_target(query(expression, legend, index).instant())
    return (
        panel.reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .graph_mode(looks.BigValueGraphMode.NONE)
        .text_mode(looks.BigValueTextMode.VALUE_AND_NAME)
        .thresholds(colours("text"))
    )


def chart(title: str, meaning: str, unit: str, span: int, queries: Mapping[str, str]) -> timeseries.Panel:
    panel = timeseries.Panel().title(title).description(meaning).datasource(SOURCE).unit(unit)
    for index, (legend, expression) in enumerate(queries.items()):
        panel.with_target(query(expression, legend, index).range())
    legend_options = (
        common.VizLegendOptions()
        .show_legend(True)
        .display_mode(looks.LegendDisplayMode.LIST)
        .placement(looks.LegendPlacement.BOTTOM)
    )
    return panel.span(span).height(8).min(0).legend(legend_options)


def stacked(panel: timeseries.Panel) -> timeseries.Panel:
    return panel.stacking(common.StackingConfig().mode(looks.StackingMode.NORMAL)).fill_opacity(30)


def colours(first: str, **from_value: float) -> dashboard.ThresholdsConfig:
    steps = [model.Threshold(value=value, color=colour) for colour, value in from_value.items()]
    config = dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE)
    return config.steps([model.Threshold(color=first), *steps])


def words(zero: tuple[str, str], one: tuple[str, str]) -> list[model.ValueMapping]:
    """A text and a colour for each value of a flag."""
    results = [model.ValueMappingResult(text=text, color=colour) for text, colour in (zero, one)]
    return [model.ValueMap(options=dict(zip("01", results, strict=True)))]


def headline() -> list[stat.Panel | timeseries.Panel]:
    whole = 'window="all"'
    ours = series("audit_shadow_controller_cost", whole)
    theirs = series("audit_shadow_cost", whole)
    requests = 'kind="requests"'
    promised = f"({now('audit_bound')} or {now('audit_max_overspend')})"
    billed = 'kind=~"storage|transfer"'
    return [
        tile("Spend", "The ledger, in the currency of the config's prices.", MONEY, 6, {
            "in this range": f"sum({growth('cost_total', 'kind, site')})",
            "in all": f"sum({now('cost_total', 'kind, site')})",
        }).decimals(2),
        tile("Saving", "Against each policy in audit.shadow, since its baseline.", "percentunit", 7, {
            "against {{policy}}": f"max by (policy) (1 - {ours} / ({theirs} > 0))",
        }).decimals(1).thresholds(colours("red", green=0)),
        tile("Ratio to the optimum", "Since the audit's baseline. Some policies have no bound.", "none", 7, {
            "achieved": now("audit_ratio", "", whole),
            "bound": now("audit_bound"),
        }).decimals(2),
        tile("Bound", "Whether the policy's bound holds, or its promise against home.", "none", 4, {
            "verdict": f"{now('audit_bound_exceeded')} and {promised}",
        }).mappings(words(("holds", "green"), ("exceeded", "red"))).no_value("no bound")
        .text_mode(looks.BigValueTextMode.VALUE),
        tile("Saved against home", "Since the start. Home leaves each object where it began.", MONEY, 12, {
            "money": now("audit_saved_against_home"),
        }).decimals(2).thresholds(colours("red", green=0)),
        tile("Outside the ledger", "What the savings above leave out.", MONEY, 12, {
            "the agents' own requests, in all": f"sum({now('confirmed_cost_total', 'site', requests)})",
            "the trash, each month": f"sum({now('trash_cost_per_month', 'site')})",
        }).decimals(2),
        chart("Spend per hour", "Without second transfers. A pause or slow site parts the two.", MONEY, 12, {
            "ledger": f"3600 * sum({per_second('cost_total', 'kind, site', billed)})",
            "confirmed by sites": f"3600 * sum({per_second('confirmed_cost_total', 'kind, site')})",
        }),
        chart("Ratio by window", "Only `all` is bounded. A shorter span may lie anywhere.", "none", 12, {
            "{{window}}": now("audit_ratio", "window"),
            "bound": now("audit_bound"),
        }),
    ]  # fmt: skip


def costs() -> list[timeseries.Panel]:
    hourly = per_second("cost_total", "kind, site")
    return [
        stacked(chart("Cost per hour by site", "Storage and transfer together.", MONEY, 12, {
            "{{site}}": f"3600 * sum by (site) ({hourly})",
        })),
        stacked(chart("Cost per hour by kind", "All sites together.", MONEY, 12, {
            "{{kind}}": f"3600 * sum by (kind) ({hourly})",
        })),
    ]  # fmt: skip


def copies() -> list[timeseries.Panel]:
    hits = per_second("hits_total", "site")
    misses = per_second("misses_total", "site")
    return [
        chart("Hit ratio", "The share of reads at a site with a copy.", "percentunit", 8, {
            "{{site}}": f"{hits} / ({hits} + {misses} > 0)",
        }).max(1),
        chart("Copies", "What the policy desires, and what sites have confirmed.", "short", 8, {
            "{{site}} desired": now("copies", "site"),
            "{{site}} confirmed": now("confirmed_copies", "site"),
        }),
        stacked(chart("Bytes stored", "In the desired copies, and in the trash.", "bytes", 8, {
            "{{site}}": now("stored_bytes", "site"),
            "{{site}} trash": now("trash_bytes", "site"),
        })),
    ]  # fmt: skip


def traffic() -> list[timeseries.Panel]:
    return [
        chart("Commands", "A transfer carries a create. A dry run sends none.", "ops", 12, {
            "{{command}}": per_second("commands_total", "command"),
            "sent again": per_second("resent_commands_total"),
        }),
        chart("Unacknowledged commands", "Commands that await a site's answer.", "short", 12, {
            "{{site}}": now("unacknowledged_commands", "site"),
        }),
        chart("Events", "Late ones are applied. Rejected ones go to the dead-letter topic.", "ops", 12, {
            "applied": per_second("events_total"),
            "late": per_second("late_events_total"),
            "rejected": f"sum({per_second('rejected_events_total', 'reason')})",
        }),
        chart("Lag", "Records in Kafka that are not yet applied.", "short", 12, {
            "partition {{partition}}": now("consumer_lag", "partition"),
        }),
    ]  # fmt: skip


def s3_api() -> list[timeseries.Panel]:
    """From the agents, whose metrics are ordinary: each belongs to one process."""
    agents = 'job=~"$job-agents"'
    requests = f"rate(dynrep_agent_s3_requests_total{{{agents}}}[$__rate_interval])"
    seconds = f"rate(dynrep_agent_s3_request_seconds_bucket{{{agents}}}[$__rate_interval])"
    return [
        stacked(chart("S3 requests", "At all sites. A 404 is a client error.", "reqps", 8, {
            "{{result}}": f"sum by (result) ({requests})",
        })),
        chart("S3 request time", "The 95th percentile, with the body's transfer.", "s", 8, {
            "{{call}}": f"histogram_quantile(0.95, sum by (call, le) ({seconds})) >= 0",
        }),
        chart("Uploads and peers", "A peer that is out of step can make reads stale.", "short", 8, {
            "open uploads": f"sum(dynrep_agent_s3_open_uploads{{{agents}}})",
            "{{peer}} out of step": f"max by (peer) (dynrep_agent_directory_out_of_step{{{agents}}})",
        }),
    ]  # fmt: skip


def health() -> list[stat.Panel]:
    return [
        tile("Sites", "Whether each site's agent is connected.", "none", 12, {
            "{{site}}": now("site_online", "site"),
        }).mappings(words(("silent", "red"), ("online", "green"))),
        tile("Oldest unanswered command", "A large transfer takes its time.", "s", 12, {
            "{{site}}": now("oldest_command_age_seconds", "site"),
        }).decimals(0).thresholds(colours("green", red=900)),
        tile("No confirmed copy", "Live objects that no site could confirm.", "short", 6, {
            "objects": now("unconfirmed_objects"),
        }).thresholds(colours("green", red=1)),
        tile("Time since caught up", "For the slowest partition, and for the audit.", "s", 9, {
            "controllers": f"time() - min({now('caught_up_timestamp_seconds', 'partition')})",
            "audit": f"time() - ({now('audit_last_success_timestamp_seconds')} > 0)",
        }).decimals(0).thresholds(colours("green", red=900)),
        tile("Commands held back", "By `dynrep pause` or `--dry-run`.", "none", 9, {
            "{{commands}} paused": now("paused", "commands"),
            "dry run": now("dry_run"),
        }).mappings(words(("no", "green"), ("yes", "orange"))),
        tile("Placement rules", "Objects that break one. A new object does for a moment.", "short", 15, {
            "{{rule}}": now("rule_breaches", "rule"),
        }),
        tile("Longest breach", "For how long an object has broken its rule.", "s", 9, {
            "oldest": now("oldest_rule_breach_age_seconds"),
        }).decimals(0).thresholds(colours("green", red=900)),
        tile("Hazards", "Each has an alert, and `dynrep check` names the site.", "none", 18, {
            "foreign controller": now("site_foreign_controller"),
            "site not commanded": now("site_trouble"),
            "full disk": now("site_full"),
            "old versions kept": now("site_keeps_old_versions"),
        }).mappings(words(("no", "green"), ("yes", "red"))),
        tile("Clock skew", "Of the site that is furthest from the controller.", "s", 6, {
            "worst": f"max(abs({series('site_clock_skew_seconds')}))",
        }).decimals(1).thresholds(colours("green", red=2)),
    ]  # fmt: skip


def render() -> str:
    jobs = (
        dashboard.QueryVariable("job")
        .label("Deployment")
        .datasource(SOURCE)
        .query("label_values(dynrep_catalog_up, job)")
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
    )
    board = (
        dashboard.Dashboard("dynrep")
        .uid("dynrep")
        .tags(["dynrep"])
        .refresh("10s")
        .time("now-1h", "now")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .with_variable(dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus"))
        .with_variable(jobs)
    )
    rows = {
        "Spend and saving": headline(),
        "Cost": costs(),
        "Reads and copies": copies(),
        "Commands and events": traffic(),
        "S3 API": s3_api(),
        "Health": health(),
    }
    numbers = iter(range(1, 1000))
    for title, panels in rows.items():
        board.with_row(dashboard.Row(title).id(next(numbers)))
        for panel in panels:
            board.with_panel(panel.id(next(numbers)))
    return JSONEncoder(sort_keys=True, indent=2).encode(board.build()) + "\n"


if __name__ == "__main__":
    OUTPUT.write_text(render())
