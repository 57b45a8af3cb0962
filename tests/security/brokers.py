"""Brokers that ask for a login."""

import re
import subprocess

from aiokafka.protocol.admin import CreateAclsRequest

from tests.servers.kafka import Kafka
from tests.servers.mosquitto import Mosquitto
from tests.servers.process import HOST, ROOT, find_program, free_port

DEPLOY = ROOT / "deploy" / "mosquitto"
USER = "dynrep"
PASSWORD = "right-5ecret"


class SecureKafka(Kafka):
    """Listeners: TLS, MUTUAL (client certificates), SASL, SASLTLS, MISNAMED (another host's TLS), and OAUTH.

    OAUTH takes unsigned JSON web tokens, and ends each session after a second. Everyone may do everything
    until `deny_reading_config`.
    """

    def __init__(self, authority, user, password):
        super().__init__()
        protocols = {"TLS": "SSL", "MUTUAL": "SSL", "MISNAMED": "SSL", "SASL": "SASL_PLAINTEXT"}
        for name, protocol in (protocols | {"SASLTLS": "SASL_SSL", "OAUTH": "SASL_SSL"}).items():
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
            "listener.name.oauth.sasl.enabled.mechanisms": "OAUTHBEARER",
            "listener.name.oauth.oauthbearer.connections.max.reauth.ms": 1000,
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "allow.everyone.if.no.acl.found": "true",
            "super.users": "User:ANONYMOUS",
        }
        package = "org.apache.kafka.common.security"
        plain = f'{package}.plain.PlainLoginModule required user_{user}="{password}";'
        scram = f"{package}.scram.ScramLoginModule required;"
        oauth = (
            f'{package}.oauthbearer.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="kafka";'
        )
        self.settings["listener.name.oauth.oauthbearer.sasl.jaas.config"] = oauth
        for listener in ("sasl", "sasltls"):
            for mechanism, login in {"plain": plain, "scram-sha-256": scram, "scram-sha-512": scram}.items():
                self.settings[f"listener.name.{listener}.{mechanism}.sasl.jaas.config"] = login
        for bits in (256, 512):
            self.format_arguments += ["--add-scram", f"SCRAM-SHA-{bits}=[name={user},password={password}]"]

    def address(self, listener):
        return f"{HOST}:{self.listeners[listener][1]}"

    def deny_reading_config(self, topic, user):
        """Lets `user` read the topic's records, and do nothing else with it."""
        topic_kind, literal, read, allow = 2, 3, 3, 3  # the protocol's codes
        request = CreateAclsRequest(topic_kind, topic, literal, f"User:{user}", "*", read, allow)
        self._administer(lambda admin: admin._send_request(request))


class DeployedMosquitto(Mosquitto):
    """Runs deploy/mosquitto/ with only its paths and address changed.

    Without `passwords`, it follows that config's instructions for client certificates. It follows the
    ACL's for a controller that logs in as `controller_login`; with None the ACL stays as it is.
    """

    def __init__(self, authority, passwords=None, host_name=HOST, controller_login="controller"):
        super().__init__()
        self._passwords = passwords
        acl = (DEPLOY / "acl").read_text()
        if controller_login is not None:
            acl = re.sub(r"(?m)^user .*", f"user {controller_login}", acl)
        (self.folder / "acl").write_text(acl)
        issued = authority.issue(host_name)
        self._paths = {
            "acl": self.folder / "acl",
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
