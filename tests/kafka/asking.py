"""What an operator would ask of a running deployment."""

import asyncio
import json

from tests.servers.process import HOST
from tests.system.deployment import http


def readiness(controller):
    return http(f"http://{HOST}:{controller.port}/readyz")[1].decode()


def findings(live):
    """Those of `dynrep check`, which must have failed."""
    done = live.command("check", "--json")
    report = json.loads(done.stdout)
    assert (done.returncode, report["ok"]) == (1, False)
    return report["findings"]


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.05)
