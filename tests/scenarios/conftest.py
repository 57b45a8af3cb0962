import pytest

from tests.scenarios.stage import Stage


@pytest.fixture
def stage():
    """Makes a deployment with no random faults. The simulator's safety checks watch every step."""
    made = []

    def make(started=True, **options):
        made.append(Stage(**options))
        if started:
            made[-1].run(1)
        return made[-1]

    yield make
    for world in made:
        print(world.time.trace())  # pytest shows it on a failure
        world.close()


@pytest.fixture
def world(stage):
    return stage()
