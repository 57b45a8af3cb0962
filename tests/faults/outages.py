"""When each agent could not answer."""

import time
from dataclasses import dataclass
from math import inf

# A peer may find out only at its next request that its connection to a killed agent is gone.
AFTERMATH_SECONDS = 1.0


@dataclass
class Outage:
    site: str
    began_at: float
    ended_at: float = inf

    def end(self):
        self.ended_at = time.monotonic()


class Outages:
    def __init__(self):
        self._outages = []

    def begin(self, site):
        outage = Outage(site, time.monotonic())
        self._outages.append(outage)
        return outage

    def sites_down(self, since, until):
        """The sites that were down at some time between two readings of `time.monotonic`."""
        return frozenset(
            outage.site
            for outage in self._outages
            if outage.began_at <= until and since <= outage.ended_at + AFTERMATH_SECONDS
        )
