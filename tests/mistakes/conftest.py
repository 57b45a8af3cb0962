import pytest

pytest.register_assert_rewrite("tests.mistakes.installation")

from tests.mistakes.installation import Installation  # noqa: E402


@pytest.fixture
def install(dynrep, tmp_path, kafka, mosquitto):
    """Makes an installation, in a folder of its own, and starts nothing."""

    def make(name="production", broker=mosquitto, **sections):
        return Installation(dynrep, tmp_path / name, kafka, broker, **sections)

    return make
