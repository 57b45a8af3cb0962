"""The Mosquitto MQTT broker."""

import getpass

from tests.servers.process import HOST, find_program
from tests.servers.server import Server


class Mosquitto(Server):
    """`settings` are the lines of mosquitto.conf that follow the listener."""

    def __init__(self, port=None, settings="allow_anonymous true"):
        super().__init__(port)
        self.settings = settings

    def config(self):
        return (
            f"persistence true\npersistence_location {self.folder}/\nset_tcp_nodelay true\n"
            f"listener {self.port} {HOST}\n{self.settings}\n"
        )

    def prepare(self):
        # Started by root, it would become a user who cannot read the folder.
        (self.folder / "mosquitto.conf").write_text(f"user {getpass.getuser()}\n{self.config()}")

    def command(self):
        return [find_program("mosquitto"), "-c", self.folder / "mosquitto.conf"]
