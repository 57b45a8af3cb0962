from tests.upgrade.conftest import install, released  # noqa: F401
