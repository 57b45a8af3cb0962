"""Real agent processes, and a scripted stand-in for their controller."""

import asyncio
import contextlib
import functools
import itertools
import json
import secrets
from collections import defaultdict

import aiohttp
import aiomqtt
import msgspec
from prometheus_client.parser import text_string_to_metric_families

from controller import wire
from tests.agent.fakes import sha
from tests.servers.process import HOST, free_port

TOKEN, CLIENT_TOKEN = "peer-secret", "client-secret"
PARTITION = 3
PATIENCE_SECONDS = 60


def write_config(path, sites, **sections):
    tables = {"prices": {"transfer": 1}, **sections}
    tables |= {f"sites.{name}": {"storage": 1} | keys for name, keys in sites.items()}
    lines = [f'origin = "{next(iter(sites))}"']
    for title, keys in tables.items():
        lines += [f"[{title}]", *(f"{key} = {json.dumps(value, default=str)}" for key, value in keys.items())]
    path.write_text("\n".join(lines))
    return path


def bucket_keys(s3, folder, bucket, prefix=""):
    """The config of a site in `bucket`."""
    folder.mkdir(parents=True, exist_ok=True)
    credentials = folder / "credentials.toml"
    credentials.write_text(f'access_key_id = "{s3.access_key}"\nsecret_access_key = "{s3.secret_key}"\n')
    return {
        "store": f"s3://{bucket}/{prefix}",
        "store_endpoint": s3.endpoint,
        "store_region": s3.region,
        "store_credentials_file": credentials,
        "state": folder / "state",
    }


async def until(condition):
    """The first true value of an async `condition`."""
    async with asyncio.timeout(PATIENCE_SECONDS):
        while not (value := await condition()):
            await asyncio.sleep(0.02)
    return value


class Fleet:
    """`sites` maps each name to config keys; by default a site gets a folder and a free port."""

    def __init__(self, dynrep, folder, mqtt_port, sites, scheme="http", **sections):
        self.prefix = f"test-{secrets.token_hex(4)}"
        self.folders = {name: folder / name for name in sites}
        for path in self.folders.values():
            path.mkdir(exist_ok=True)
        sites = {
            name: {"store": self.folders[name], "url": f"{scheme}://{HOST}:{free_port()}"} | keys
            for name, keys in sites.items()
        }
        self.urls = {name: keys["url"] for name, keys in sites.items()}
        sections["agent"] = {"token": TOKEN} | sections.get("agent", {})
        mqtt = {"port": mqtt_port, "prefix": self.prefix}
        self.config = write_config(folder / "dynrep.toml", sites, mqtt=mqtt, **sections)
        self.agents, self.statuses = {}, defaultdict(list)
        self._dynrep, self._mqtt_port = dynrep, mqtt_port
        self._acks, self._seqs = {}, itertools.count(1)

    async def __aenter__(self):
        self.http = aiohttp.ClientSession(auto_decompress=False)
        self._client, self._listener = None, asyncio.create_task(self._listen())
        await until(self._connected)
        return self

    async def __aexit__(self, *_):
        self._listener.cancel()
        await asyncio.gather(self._listener, return_exceptions=True)
        await self.http.close()

    @contextlib.asynccontextmanager
    async def without_mqtt(self, *names):
        async def is_serving(name):
            """With no broker, a new store refuses clients until it has reached a peer."""
            with contextlib.suppress(aiohttp.ClientConnectionError):
                async with self.http.get(f"{self.urls[name]}/healthz") as response:
                    return response.ok
            return False

        for name in names:
            self.agents[name] = self._dynrep.start("agent", "--config", self.config, "--site", name)
        async with aiohttp.ClientSession() as self.http:
            for name in names:
                await until(functools.partial(is_serving, name))
            yield

    async def _connected(self):
        return self._client

    async def _listen(self):
        while not asyncio.current_task().cancelling():
            with contextlib.suppress(aiomqtt.MqttError):
                async with aiomqtt.Client(HOST, self._mqtt_port) as client:
                    await client.subscribe(wire.acks_topic(self.prefix, "+", PARTITION), 1)
                    await client.subscribe(wire.status_topic(self.prefix, "+"), 1)
                    self._client = client
                    async for message in client.messages:
                        self._receive(message.topic.value.split("/"), message.payload)
            self._client = None
            await asyncio.sleep(0.05)

    def _receive(self, topic, payload):
        if topic[3] == "status":
            self.statuses[topic[2]].append(msgspec.json.decode(payload, type=wire.Status))
            return
        for ack in msgspec.json.decode(payload, type=wire.Acks).acks:
            self._acks[topic[2], ack.object, ack.seq] = ack

    async def start(self, *names):
        for name in names:
            self.statuses[name].clear()
            self.agents[name] = self._dynrep.start("agent", "--config", self.config, "--site", name)
        for name in names:
            await self.until_status(name, online=True)

    async def until_status(self, name, online):
        async def reached():
            assert not online or self.agents[name].poll() is None, self.agents[name].output()
            return self.statuses[name] and self.statuses[name][-1].online == online

        await until(reached)

    async def publish(self, site, payload):
        with contextlib.suppress(aiomqtt.MqttError):
            await (await until(self._connected)).publish(wire.commands_topic(self.prefix, site), payload, 1)

    async def send(self, site, *commands):
        await self.publish(site, msgspec.json.encode(wire.Commands(wire.FORMAT, PARTITION, list(commands))))

    async def ask(self, site, command):
        """Send `command` until it is acknowledged."""
        key = (site, command.object, command.seq)
        self._acks.pop(key, None)
        tries = itertools.count()

        async def answered():
            if next(tries) % 25 == 0:
                await self.send(site, command)
            return self._acks.get(key)

        return await until(answered)

    def command(self, action, name, content, version="v1", **fields):
        fields = {"seq": next(self._seqs), "checksum": sha(content), "size": len(content)} | fields
        return wire.Command(command=action, object=name, version=version, reason="test", **fields)

    async def adopt(self, site, name, content, **fields):
        return await self.ask(site, self.command("create", name, content, checksum=None, **fields))

    async def transfer(self, site, name, content, source, **fields):
        command = self.command("transfer", name, content, source=source, create=True, **fields)
        return await self.ask(site, command)

    async def drop(self, site, name, content, witness=None, **fields):
        witnesses = [wire.Witness(witness, "v1", sha(content))] if witness else []
        return await self.ask(site, self.command("drop", name, content, witnesses=witnesses, **fields))

    async def metric(self, site, name, **labels):
        async with self.http.get(f"{self.urls[site]}/metrics") as response:
            families = text_string_to_metric_families(await response.text())
        samples = [s for f in families for s in f.samples if s.name == f"dynrep_agent_{name}"]
        assert samples, name
        return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())
