"""The stores' access logs, in which an agent's drop or transfer looks just like a user's change."""

from math import floor

from policies.events import Event


class StoreLog:
    def __init__(self, world):
        self._world = world
        self._time = world.time
        self.is_fed = False  # to the topic
        self.skew_seconds = 0.0  # of the stores' clocks
        self.longest_delay_seconds = 0.0
        self.tells_of_users = False  # their direct changes come through the log too
        self.echoes = set()

    def may_stand_for_user(self, echo):
        """A site can show that a user changed its store, but not which of two such records was the user's."""
        return (echo.object, echo.site, echo.op) in self._world.users.direct

    def note(self, site, name):
        """An agent's command has just changed what the store has under this name."""
        if self.is_fed:
            content = self._world.agents[site].store.content(name)
            op = "delete" if content is None else "write"
            time = float(floor(self._time.now() + self.skew_seconds))
            echo = Event(time, name, site, len(content or b""), op, via="log")
            self.echoes.add(echo)
            self._time.counts[f"echoed_{op}"] += 1
            self._world.topic.produce_later(self._time.random.uniform(0, self.longest_delay_seconds), echo)
