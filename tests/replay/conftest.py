import pytest

from tests.replay.workload import CONFIG, as_csv, mixed_events


@pytest.fixture
def folder(dynrep):
    """The command's working folder, with `c.toml` and `t.csv`."""
    (dynrep.cwd / "c.toml").write_text(CONFIG)
    (dynrep.cwd / "t.csv").write_text(as_csv(mixed_events(2000)))
    return dynrep.cwd
