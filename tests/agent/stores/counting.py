"""A proxy that counts what a real S3 server is asked."""

import contextlib
from collections import Counter

import aiohttp
from aiohttp import web
from yarl import URL

from tests.servers.process import HOST, free_port


@contextlib.asynccontextmanager
async def counting_proxy(s3):
    """Yields its address, and a count of what has passed through it under the names of `Usage`."""
    seen = Counter()

    async def forward(request):
        url = URL(s3.endpoint + request.raw_path, encoded=True)
        sent = {"headers": request.headers, "data": await request.read() or None}
        async with session.request(request.method, url, **sent) as answer:
            body = await answer.read()
        kind = {"GET": "gets", "HEAD": "gets", "DELETE": "deletes"}.get(request.method, "puts")
        seen["lists" if "list-type" in request.query else kind] += 1
        if answer.status == 206:
            seen["bytes_read"] += len(body)
        headers = {name: value for name, value in answer.headers.items() if name != "Transfer-Encoding"}
        return web.Response(status=answer.status, headers=headers, body=body or None)

    app = web.Application(client_max_size=2**25)
    app.router.add_route("*", "/{path:.*}", forward)
    runner = web.AppRunner(app)
    await runner.setup()
    port = free_port()
    await web.TCPSite(runner, HOST, port).start()
    try:
        async with aiohttp.ClientSession(
            auto_decompress=False, skip_auto_headers=["Content-Type"]
        ) as session:
            yield f"http://{HOST}:{port}", seen
    finally:
        await runner.cleanup()
