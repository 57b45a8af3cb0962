"""Brokers that ask for a login."""

import re
import subprocess

from tests.servers.kafka import Kafka
from tests.servers.mosquitto import Mosquitto
from tests.servers.process import HOST, ROOT, find_program, free_port

DEPLOY = ROOT / "deploy" / "mosquitto"


class SecureKafka(Kafka):
    """Listeners: TLS, MUTUAL (client certificates), SASL, SASLTLS, MISNAMED (another host's TLS)."""

    def __init__(self, authority, user, password):
        super().__init__()
        protocols = {"TLS": "SSL", "MUTUAL": "SSL", "MISNAMED": "SSL", "SASL": "SASL_PLAINTEXT"}
        for name, protocol in (protocols | {"SASLTLS": "SASL_SSL"}).items():
            self.listeners[name] = (protocol, free_port())
        self.settings |= {
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": authority.issue_joined(HOST),
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": authority.ca_file,
            "listener.name.mutual.ssl.client.auth": "required",
            "listener.name.misnamed.ssl.keystore.location": authority.issue_joined("other.example"),
            "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
            "listener.name.sasl.sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256",
            "connection.failed.authentication.delay.ms": 0,
        }
        package = "org.apache.kafka.common.security"
        plain = f'{package}.plain.PlainLoginModule required user_{user}="{password}";'
        scram = f"{package}.scram.ScramLoginModule required;"
        for listener in ("sasl", "sasltls"):
            for mechanism, login in {"plain": plain, "scram-sha-256": scram, "scram-sha-512": scram}.items():
                self.settings[f"listener.name.{listener}.{mechanism}.sasl.jaas.config"] = login
        for bits in (256, 512):
            self.format_arguments += ["--add-scram", f"SCRAM-SHA-{bits}=[name={user},password={password}]"]

    def address(self, listener):
        return f"{HOST}:{self.listeners[listener][1]}"


class DeployedMosquitto(Mosquitto):
    """Runs deploy/mosquitto/ with only its paths and address changed.

    Without `passwords`, it follows that config's instructions for client certificates.
    """

    def __init__(self, authority, passwords=None, host_name=HOST):
        super().__init__()
        self._passwords = passwords
        issued = authority.issue(host_name)
        self._paths = {
            "acl": DEPLOY / "acl",
            "passwords": self.folder / "passwords",
            "tls/ca.pem": authority.ca_file,
            "tls/server.pem": issued["cert_file"],
            "tls/server.key": issued["key_file"],
        }

    def prepare(self):
        self._paths["passwords"].touch(mode=0o600)
        for user, password in (self._passwords or {}).items():
            command = [find_program("mosquitto_passwd"), "-b", self._paths["passwords"], user, password]
            subprocess.run(command, check=True, capture_output=True)
        super().prepare()

    def config(self):
        text = (DEPLOY / "mosquitto.conf").read_text()
        text, listeners = re.subn(r"(?m)^listener .*", f"listener {self.port} {HOST}", text)
        assert listeners == 1
        if self._passwords is None:
            text = re.sub(r"(?m)^password_file .*|^#(?=[a-z])", "", text)
        return re.sub(r"/etc/mosquitto/(\S+)", lambda match: str(self._paths[match[1]]), text)
