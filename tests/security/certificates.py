"""Throwaway certificates, as PEM files."""

import trustme
from cryptography.hazmat.primitives import serialization


class Authority:
    def __init__(self, folder):
        self._folder = folder
        self._ca = trustme.CA()
        self.ca_file = folder / "ca.pem"
        self._ca.cert_pem.write_to_path(self.ca_file)

    def issue(self, name):
        """`cert_file` and `key_file` for a host or a user."""
        leaf = self._ca.issue_cert(name, common_name=name)
        files = {"cert_file": self._folder / f"{name}.pem", "key_file": self._folder / f"{name}.key"}
        leaf.cert_chain_pems[0].write_to_path(files["cert_file"])
        # Kafka reads only PKCS #8.
        key = serialization.load_pem_private_key(leaf.private_key_pem.bytes(), None)
        files["key_file"].write_bytes(
            key.private_bytes(
                serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
            )
        )
        return files

    def issue_joined(self, name):
        """One file with both the key and the certificate."""
        files = self.issue(name)
        joined = self._folder / f"{name}-joined.pem"
        joined.write_bytes(files["key_file"].read_bytes() + files["cert_file"].read_bytes())
        return joined
