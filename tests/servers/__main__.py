"""Runs the tests' servers on 127.0.0.1 until Ctrl-C. Their data is removed then."""

import argparse
import contextlib
import signal
import subprocess
import sys
import time
from pathlib import Path

from tests.servers.kafka import Kafka
from tests.servers.mosquitto import Mosquitto
from tests.servers.postgres import Postgres
from tests.servers.process import HOST, ServerError, can_bind
from tests.servers.prometheus import Prometheus
from tests.servers.s3 import S3

PORTS = {"kafka": 9092, "mosquitto": 1883, "postgres": 5432, "s3": 8333, "prometheus": 9090}
TOPIC = "dynrep-events"


def port(text):
    if not 0 < int(text) < 65536:
        raise ValueError(text)
    return int(text)


def parse_arguments():
    parser = argparse.ArgumentParser(prog="make servers", usage='%(prog)s ARGS="..."', description=__doc__)
    parser.add_argument("--postgres", action="store_true", help="also run PostgreSQL")
    parser.add_argument("--s3", action="store_true", help="also run an S3 server")
    parser.add_argument("--prometheus", type=Path, metavar="CONFIG", help="also run Prometheus")
    for name, default in PORTS.items():
        parser.add_argument(
            f"--{name}-port", type=port, default=default, metavar="N", help=f"default {default}"
        )
    return vars(parser.parse_args())


def start(name, port, arguments, stack):
    """Returns the server, and how to reach it."""
    match name:
        case "kafka":
            kafka = stack.enter_context(Kafka(port))
            kafka.create_topic(4, TOPIC)
            kafka.create_topic(1, f"{TOPIC}-dead")
            return kafka, f"{kafka.bootstrap}, topics {TOPIC} (4 partitions) and {TOPIC}-dead"
        case "mosquitto":
            return stack.enter_context(Mosquitto(port)), f"{HOST}:{port}, no login"
        case "postgres":
            postgres = stack.enter_context(Postgres(port))
            return postgres, postgres.create_database("dynrep")
        case "s3":
            s3 = stack.enter_context(S3(port))
            keys = f"access key {s3.access_key}, secret key {s3.secret_key}"
            return s3, f"{s3.endpoint}, bucket {s3.create_bucket('dynrep')}, {keys}"
        case "prometheus":
            prometheus = stack.enter_context(Prometheus(arguments["prometheus"], port))
            return prometheus, prometheus.url


def serve(arguments):
    ports = {name: arguments[f"{name}_port"] for name in PORTS if arguments.get(name, True)}
    for name, port in ports.items():
        if not can_bind(port):
            raise ServerError(f'Port {port} is taken. Choose another: make servers ARGS="--{name}-port N"')
    if status := subprocess.call(["sh", Path(__file__).with_name("install.sh"), *ports]):
        sys.exit(status)
    with contextlib.ExitStack() as stack:
        servers = []
        for name, port in ports.items():
            server, address = start(name, port, arguments, stack)
            servers.append(server)
            print(f"{server.name:<11} {address}", flush=True)
        print("Ready. Ctrl-C stops them and removes their data.", flush=True)
        while all(server.running for server in servers):
            time.sleep(0.5)
        ended = next(server for server in servers if not server.running)
        raise ServerError(f"{ended.name} ended:\n{ended.output()[-4000:]}")


if __name__ == "__main__":
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    try:
        serve(parse_arguments())
    except KeyboardInterrupt:
        print("\nStopped.")
    except ServerError as error:
        sys.exit(str(error))
