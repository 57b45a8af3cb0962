"""MinIO, an S3 server that can send its notifications to Kafka. `make interop` installs it."""

import secrets

from tests.agent.stores import raw_s3
from tests.servers.process import HOST, find_program, http_request
from tests.servers.server import Server

NOTIFY_ALL = b"""<NotificationConfiguration><QueueConfiguration>
<Queue>arn:minio:sqs::K:kafka</Queue><Event>s3:ObjectCreated:*</Event>
<Event>s3:ObjectRemoved:*</Event><Event>s3:ObjectAccessed:*</Event>
</QueueConfiguration></NotificationConfiguration>"""


class Minio(Server):
    """With `kafka`, the buckets that are given to `notify` send their events to `topic`, which must exist."""

    region = "us-east-1"

    def __init__(self, port=None, kafka=None, topic=None):
        super().__init__(port)
        self.endpoint = f"http://{HOST}:{self.port}"
        self.access_key = "dynrep-test"
        self.secret_key = secrets.token_hex(16)
        self._kafka = kafka
        self._topic = topic

    def command(self):
        address = f"{HOST}:{self.port}"
        folders = ["--certs-dir", self.folder / "certs", self.folder / "data"]
        return [find_program("minio"), "server", "--address", address, *folders]

    def options(self):
        options = super().options()
        options["env"] |= {
            "MINIO_ROOT_USER": self.access_key,
            "MINIO_ROOT_PASSWORD": self.secret_key,
            "MINIO_UPDATE": "off",
            "MINIO_BROWSER": "off",
            "MINIO_CALLHOME_ENABLE": "off",
        }
        if self._kafka is not None:
            options["env"] |= {
                "MINIO_NOTIFY_KAFKA_ENABLE_K": "on",
                "MINIO_NOTIFY_KAFKA_BROKERS_K": self._kafka.bootstrap,
                "MINIO_NOTIFY_KAFKA_TOPIC_K": self._topic,
            }
        return options

    def is_ready(self):
        try:
            http_request(self.port, "/minio/health/cluster")
        except OSError:
            return False
        return raw_s3.request(self, "GET", "")[0].status == 200

    def create_bucket(self, name=None):
        """Returns its name, a fresh one by default."""
        name = name or f"bucket-{secrets.token_hex(6)}"
        raw_s3.configure(self, name, "", b"")
        return name

    def notify(self, bucket):
        raw_s3.configure(self, bucket, "notification=", NOTIFY_ALL)

    def as_user(self, method, path, body=b"", headers=None):
        headers = {"User-Agent": "a-user"} | (headers or {})
        response, answer = raw_s3.request(self, method, path, body=body, headers=headers)
        assert response.status < 300, answer
        return response

    def objects(self, bucket):
        """The bytes of each object, by name. The User-Agent keeps this from counting as a user's read."""
        names = [key for key in raw_s3.keys(self, bucket) if not key.startswith(".dynrep/")]
        headers = {"User-Agent": "dynrep-test"}
        return {name: raw_s3.request(self, "GET", f"{bucket}/{name}", headers=headers)[1] for name in names}
