"""Fetches Kafka with Maven, once for each version of `pom.xml`."""

import fcntl
import hashlib
import shutil
import subprocess
import sys
from pathlib import Path

from tests.servers.process import ROOT, ServerError, find_program

POM = Path(__file__).with_name("pom.xml")
CACHE = ROOT / ".cache"


def kafka_jars():
    """The folder that holds the jars."""
    folder = CACHE / f"kafka-{hashlib.sha256(POM.read_bytes()).hexdigest()[:12]}"
    if folder.exists():
        return folder
    CACHE.mkdir(exist_ok=True)
    with (CACHE / "kafka.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            _fetch(folder)
    return folder


def _fetch(folder):
    print("Fetching Kafka with Maven", file=sys.stderr)
    work = CACHE / "kafka-partial"
    shutil.rmtree(work, ignore_errors=True)
    work.mkdir()
    shutil.copy(POM, work)
    command = [find_program("mvn"), "-q", "-B", "dependency:copy-dependencies", "-DoutputDirectory=jars"]
    result = subprocess.run(command, cwd=work, capture_output=True, text=True)
    if result.returncode:
        raise ServerError(f"Maven could not fetch Kafka:\n{result.stdout}{result.stderr}")
    (work / "jars").rename(folder)
    shutil.rmtree(work)


if __name__ == "__main__":
    try:
        kafka_jars()
    except ServerError as error:
        sys.exit(str(error))
