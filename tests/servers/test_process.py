import os
import sys
from pathlib import Path

import pytest

from tests.servers.mosquitto import Mosquitto
from tests.servers.process import ROOT, Process, ServerError, is_listening, wait_until
from tests.servers.server import clean_environment

OWNER = """
import time
from tests.servers.mosquitto import Mosquitto
with Mosquitto() as server:
    print(server.port, server.folder, flush=True)
    time.sleep(300)
"""


def test_a_server_does_not_outlive_a_killed_owner(tmp_path):
    with Process([sys.executable, "-c", OWNER], tmp_path / "log", cwd=ROOT) as owner:
        wait_until(lambda: owner.output().endswith("\n"), "the server")
        port, folder = owner.output().split()
        assert is_listening(int(port))
    wait_until(lambda: not is_listening(int(port)) and not Path(folder).exists(), "the clean-up")


def test_a_taken_port_is_named(mosquitto):
    with pytest.raises(ServerError, match=f"port {mosquitto.port} is taken"), Mosquitto(mosquitto.port):
        pass


def test_a_server_that_fails_shows_why():
    with pytest.raises(ServerError, match="no_such_setting"), Mosquitto(settings="no_such_setting 1"):
        pass


def test_settings_and_credentials_are_not_inherited(monkeypatch):
    names = {"DYNREP_KAFKA__TOPIC", "AWS_PROFILE", "AZURE_STORAGE_KEY", "GOOGLE_APPLICATION_CREDENTIALS"}
    for name in names:
        monkeypatch.setenv(name, "mine")
    environment = clean_environment()
    assert not names & environment.keys()
    assert environment["AWS_EC2_METADATA_DISABLED"] == "true"
    assert environment["PATH"] == os.environ["PATH"]
