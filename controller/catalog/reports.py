"""What only a running controller knows. It leaves this in the catalog, for `status` and all metrics.

Each value is stored as a number under a key of text, which only this module spells.
"""

from collections.abc import Mapping
from math import inf

from msgspec import Struct

from controller.core.standing import Trouble

MAX_SKEW_SECONDS = 2.0  # `status` and `check` call a clock wrong that is further off


class SiteReport(Struct):
    online: bool = False
    heard_at: float | None = None
    trouble: Trouble = Trouble.NONE
    full: bool = False
    hears_foreigner: bool = False
    keeps_old_versions: bool = False
    skew_seconds: float = 0.0
    trash_objects: int = 0
    trash_bytes: int = 0
    has_other_rules: bool = False


class Reports:
    def __init__(self, values: Mapping[str, float] | None = None) -> None:
        self.values = dict(values or {})

    def set_lag(self, partition: int, records: int) -> None:
        self.values[f"lag {partition}"] = records

    def lag(self, partition: int) -> int:
        return int(self.values.get(f"lag {partition}", 0))

    def set_oldest_command(self, partition: int, site: str, issued_at: float) -> None:
        self.values[f"oldest {partition} {site}"] = issued_at

    def oldest_command(self, partition: int, site: str) -> float:
        """When the oldest pending one was issued; infinite if there is none."""
        return self.values.get(f"oldest {partition} {site}", inf)

    def set_site(self, site: str, report: SiteReport) -> None:
        """Of a site that has not been heard, what an earlier controller reported is left as it is."""
        self.values[f"online {site}"] = report.online
        self.values[f"trouble {site}"] = int(report.trouble)
        if report.heard_at is not None:
            self.values[f"heard {site}"] = report.heard_at
            self.values[f"full {site}"] = report.full
            self.values[f"foreigner {site}"] = report.hears_foreigner
            self.values[f"old_versions {site}"] = report.keeps_old_versions
            self.values[f"skew {site}"] = report.skew_seconds
            self.values[f"trash_objects {site}"] = report.trash_objects
            self.values[f"trash_bytes {site}"] = report.trash_bytes
            self.values[f"other_rules {site}"] = report.has_other_rules

    def site(self, site: str) -> SiteReport:
        return SiteReport(
            online=bool(self.values.get(f"online {site}")),
            heard_at=self.values.get(f"heard {site}"),
            trouble=Trouble(int(self.values.get(f"trouble {site}", 0))),
            full=bool(self.values.get(f"full {site}")),
            hears_foreigner=bool(self.values.get(f"foreigner {site}")),
            keeps_old_versions=bool(self.values.get(f"old_versions {site}")),
            skew_seconds=self.values.get(f"skew {site}", 0.0),
            trash_objects=int(self.values.get(f"trash_objects {site}", 0)),
            trash_bytes=int(self.values.get(f"trash_bytes {site}", 0)),
            has_other_rules=bool(self.values.get(f"other_rules {site}")),
        )
