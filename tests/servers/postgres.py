"""PostgreSQL."""

import os
import pwd
import secrets
import signal
import subprocess
from pathlib import Path

import psycopg

from tests.servers.process import HOST, ServerError, find_program, wait_until
from tests.servers.server import Server


def postgres_program(name):
    """Debian keeps these off the PATH."""
    folders = sorted(Path("/usr/lib/postgresql").glob("*/bin"), key=lambda f: -float(f.parent.name))
    return find_program(name, *folders)


class Postgres(Server):
    """Without `fsync`, commits survive a killed server but not a power cut. Benchmarks should turn it on."""

    stop_signal = signal.SIGINT  # SIGTERM would wait for the clients

    def __init__(self, port=None, fsync=False):
        super().__init__(port)
        self.password = secrets.token_hex(8)
        self._fsync = fsync
        # It refuses to run as root.
        self._owner = pwd.getpwnam("nobody") if os.geteuid() == 0 else None

    def options(self):
        if self._owner is None:
            return super().options()
        return super().options() | {
            "user": self._owner.pw_uid,
            "group": self._owner.pw_gid,
            "extra_groups": [],
        }

    def prepare(self):
        password_file = self.folder / "password"
        password_file.write_text(self.password)
        if self._owner is not None:
            for path in (self.folder, password_file):
                os.chown(path, self._owner.pw_uid, self._owner.pw_gid)
        command = [postgres_program("initdb"), "-D", "data", "-U", "dynrep", "-E", "UTF8", "--locale=C"]
        command += ["--no-sync", "--auth=scram-sha-256", f"--pwfile={password_file}"]
        result = subprocess.run(command, capture_output=True, text=True, **self.options())
        if result.returncode:
            raise ServerError(f"initdb failed:\n{result.stderr}")

    def command(self):
        settings = {
            "port": self.port,
            "listen_addresses": HOST,
            "unix_socket_directories": "",
            "dynamic_shared_memory_type": "mmap",  # in the data folder, so a kill leaves nothing behind
            "fsync": self._fsync,
        }
        return [postgres_program("postgres"), "-D", "data", *(f"--{k}={v}" for k, v in settings.items())]

    def start(self):
        """After a kill it refuses to start until the old server's children have noticed, and left."""

        def started():
            try:
                Server.start(self)
            except ServerError as error:
                if "pre-existing shared memory block" not in str(error):
                    raise
            return self.running

        wait_until(started, "the old PostgreSQL processes to end")

    def is_ready(self):
        try:
            psycopg.connect(self.url("postgres"), connect_timeout=5).close()
        except psycopg.OperationalError:
            return False
        return True

    def url(self, database):
        return f"postgresql://dynrep:{self.password}@{HOST}:{self.port}/{database}"

    def create_database(self, name=None):
        """Returns its URL."""
        name = name or f"db_{secrets.token_hex(6)}"
        with psycopg.connect(self.url("postgres"), autocommit=True) as connection:
            connection.execute(psycopg.sql.SQL("CREATE DATABASE {}").format(psycopg.sql.Identifier(name)))
        return self.url(name)

    def close(self):
        if self.running:  # unlike a kill, this frees its shared memory
            self._process.stop(how=signal.SIGQUIT)
        super().close()
