"""Runs one seed, and says how it went."""

import traceback
from collections import Counter
from typing import NamedTuple

from tests.simulator.chaos import Chaos
from tests.simulator.namespace_chaos import NamespaceChaos
from tests.simulator.rules_chaos import LossChaos, RulesChaos
from tests.simulator.timeline import Timeline, ViolationError

OTHER_KINDS = {"namespace": NamespaceChaos, "rules": RulesChaos, "loss": LossChaos}


class Result(NamedTuple):
    seed: int
    time: Timeline
    error: Exception | None
    focus: str | None

    @property
    def counts(self) -> Counter:
        return self.time.counts

    @property
    def rule(self):
        return getattr(self.error, "rule", self.error and "exception")

    def summary(self):
        again = f"python -m tests.simulator --seeds 1 --first {self.seed}"
        if self.focus is not None:
            again += f" --focus {self.focus}"
        return f"seed {self.seed}: {self.error!s:.300}\n  to reproduce: {again}"

    def report(self, lines=200):
        """The end of the trace, for the object at fault if there is one."""
        trace = self.time.trace(getattr(self.error, "name", None)).splitlines()
        if len(trace) > lines + 1:
            trace[1:-lines] = ["... add --trace for every line"]
        if not isinstance(self.error, ViolationError):
            trace += traceback.format_exception(self.error)
        return "\n".join([*trace, self.summary()])


def run_seed(seed, focus=None):
    chaos = OTHER_KINDS[focus](seed) if focus in OTHER_KINDS else Chaos(seed, focus)
    try:
        chaos.run()
    except Exception as error:
        return Result(seed, chaos.time, error, focus)
    finally:
        chaos.world.close()
    return Result(seed, chaos.time, None, focus)
