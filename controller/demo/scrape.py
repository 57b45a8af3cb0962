"""What the demo shows comes from its metrics port, as it would for Prometheus."""

import aiohttp
from prometheus_client.parser import text_string_to_metric_families


class Scrape:
    """The metrics at one moment. Its methods take their names without `dynrep_`."""

    def __init__(self, text: str = "") -> None:
        families = text_string_to_metric_families(text)
        self._samples = [sample for family in families for sample in family.samples]

    def find(self, name: str, **labels: str) -> float | None:
        """The sum of the samples with these labels, if there are any."""
        values = [
            sample.value
            for sample in self._samples
            if sample.name == f"dynrep_{name}" and labels.items() <= sample.labels.items()
        ]
        return sum(values) if values else None

    def total(self, name: str, **labels: str) -> float:
        return self.find(name, **labels) or 0.0

    def count(self, name: str, **labels: str) -> int:
        return round(self.total(name, **labels))

    @property
    def ratio(self) -> float | None:
        return self.find("audit_ratio", window="all")

    def saving(self, baseline: str) -> float | None:
        """The share of the baseline's cost that the controller saved, once the audit knows it."""
        theirs = self.total("audit_shadow_cost", policy=baseline, window="all")
        ours = self.total("audit_shadow_controller_cost", policy=baseline, window="all")
        return 1 - ours / theirs if theirs else None


async def fetch(session: aiohttp.ClientSession, url: str) -> str | None:
    """The page's text, or None if the server gives no answer or an error."""
    try:
        async with session.get(url, raise_for_status=True) as response:
            return await response.text()
    except (aiohttp.ClientError, TimeoutError):
        return None
