"""Applies deploy/kubernetes to a real API server. There is no node, so no pod runs."""

import json
import os
import secrets
import subprocess

import pytest

from tests.deploy.image import DEPLOY, run
from tests.deploy.test_files import resources
from tests.servers.process import HOST, find_program, free_port
from tests.servers.server import Server


class Etcd(Server):
    def command(self):
        clients = f"http://{HOST}:{self.port}"
        peers = f"http://{HOST}:{free_port()}"
        return [
            find_program("etcd"),
            f"--data-dir={self.folder / 'data'}",
            f"--listen-client-urls={clients}",
            f"--advertise-client-urls={clients}",
            f"--listen-peer-urls={peers}",
            f"--initial-advertise-peer-urls={peers}",
            f"--initial-cluster=default={peers}",
        ]


class ApiServer(Server):
    def __init__(self, etcd):
        super().__init__()
        self._etcd = etcd
        self._token = secrets.token_hex(16)

    def prepare(self):
        (self.folder / "tokens.csv").write_text(f"{self._token},admin,admin,system:masters\n")
        run(find_program("openssl"), "genrsa", "-out", self.folder / "accounts.key", 2048)

    def command(self):
        return [
            find_program("kube-apiserver"),
            f"--etcd-servers=http://{HOST}:{self._etcd.port}",
            f"--bind-address={HOST}",
            f"--advertise-address={HOST}",
            f"--secure-port={self.port}",
            f"--cert-dir={self.folder}",
            f"--token-auth-file={self.folder / 'tokens.csv'}",
            f"--service-account-key-file={self.folder / 'accounts.key'}",
            f"--service-account-signing-key-file={self.folder / 'accounts.key'}",
            f"--service-account-issuer=https://{HOST}:{self.port}",
            "--service-cluster-ip-range=10.0.0.0/24",
            "--endpoint-reconciler-type=none",
        ]

    def is_ready(self):
        return super().is_ready() and self.kubectl("get", "--raw=/readyz").returncode == 0

    def kubectl(self, *arguments, input=None):
        """It sees none of the user's own clusters."""
        login = [
            f"--server=https://{HOST}:{self.port}",
            f"--token={self._token}",
            f"--certificate-authority={self.folder / 'apiserver.crt'}",
        ]
        command = [find_program("kubectl"), *login, *arguments]
        environment = {"HOME": self.folder, "KUBECONFIG": os.devnull}
        return subprocess.run(command, input=input, env=environment, capture_output=True, text=True)


@pytest.fixture(scope="module")
def apply():
    """Applies files strictly, in a namespace that allows only the restricted pod profile."""
    labels = {f"pod-security.kubernetes.io/{mode}": "restricted" for mode in ("enforce", "warn")}
    namespace = {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": "dynrep", "labels": labels}}
    with Etcd() as etcd, ApiServer(etcd) as server:

        def apply(path, input=None):
            flags = ["--namespace=dynrep", "--validate=strict", "--warnings-as-errors"]
            return server.kubectl("apply", *flags, "-f", path, input=input)

        done = apply("-", json.dumps(namespace))
        assert done.returncode == 0, done.stderr
        yield apply


def test_every_manifest_is_accepted(apply):
    done = apply(DEPLOY / "kubernetes")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count(" created\n") == len(resources())


@pytest.mark.parametrize(
    ("right", "wrong", "complaint"),
    [
        ("replicas:", "replica:", "unknown field"),
        ("runAsNonRoot: true", "runAsNonRoot: false", "PodSecurity"),
    ],
)
def test_a_spoilt_manifest_is_refused(apply, right, wrong, complaint):
    text = (DEPLOY / "kubernetes/audit.yaml").read_text().replace("dynrep-audit", "spoilt")
    done = apply("-", text.replace(right, wrong))
    assert done.returncode != 0
    assert complaint in done.stderr
