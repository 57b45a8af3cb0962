import pytest

from controller.agent.clock import MAX_ROUND_TRIP_SECONDS, SiteClock

CONTROLLER_TIME = 5000.0


class Machine:
    def __init__(self, skew_seconds):
        self.tick = 10.0
        self.skew_seconds = skew_seconds
        self.clock = SiteClock(lambda: self.true_time() + self.skew_seconds, lambda: self.tick)

    def true_time(self):
        return CONTROLLER_TIME + self.tick

    def greet(self, round_trip_seconds):
        sent = self.tick
        self.tick += round_trip_seconds / 2
        answered_at = self.true_time()
        self.tick += round_trip_seconds / 2
        self.clock.hear(answered_at, sent)


@pytest.mark.parametrize("skew_seconds", [-20, 600])
def test_a_wrong_clock_follows_the_controllers(skew_seconds):
    machine = Machine(skew_seconds)
    machine.greet(0.2)
    machine.tick += 100
    assert machine.clock.skew_seconds == pytest.approx(skew_seconds)
    assert machine.clock.now() == pytest.approx(machine.true_time())


def test_a_clock_that_is_set_between_greetings_changes_nothing():
    machine = Machine(0)
    machine.greet(0.2)
    machine.skew_seconds = -3600
    assert machine.clock.now() == pytest.approx(machine.true_time())


def test_a_clock_that_is_nearly_right_is_left_alone():
    machine = Machine(0.5)
    machine.greet(0.2)
    assert machine.clock.now() == machine.true_time() + 0.5


def test_a_slow_greeting_says_nothing_of_the_time():
    machine = Machine(600)
    machine.greet(MAX_ROUND_TRIP_SECONDS + 1)
    assert machine.clock.skew_seconds is None
