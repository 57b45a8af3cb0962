"""What the demo shows comes from its metrics port, as it would for Prometheus."""

import aiohttp
from prometheus_client.parser import text_string_to_metric_families


class Reading:
    """One scrape. Names are without `dynrep_`."""

    def __init__(self, text: str = "") -> None:
        self._samples = [s for family in text_string_to_metric_families(text) for s in family.samples]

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
        theirs = self.total("audit_shadow_cost", policy=baseline, window="all")
        ours = self.total("audit_shadow_controller_cost", policy=baseline, window="all")
        return 1 - ours / theirs if theirs else None


async def fetch(session: aiohttp.ClientSession, url: str) -> str | None:
    """None unless the server is there and content."""
    try:
        async with session.get(url, raise_for_status=True) as response:
            return await response.text()
    except (aiohttp.ClientError, TimeoutError):
        return None
