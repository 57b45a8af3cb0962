"""Takes the calls of a multipart upload to another site, where a placement rule allows no bytes at this one.

Parts lie on disk until their upload is completed, so they cannot wait here. Each call is sent on as it came,
through the agents' own port, and the other site checks its signature again and answers it. A new upload goes
to the first allowed site that is ready. Later calls find it by asking, so this site remembers nothing.
"""

import asyncio
from collections import Counter
from collections.abc import AsyncGenerator, Awaitable, Callable

import aiohttp
from aiohttp import web
from msgspec import Struct

from controller.agent import protocol
from controller.agent.api.s3.body import ask_for_body, receive
from controller.agent.api.s3.call import Call
from controller.agent.api.s3.errors import S3Error
from controller.agent.api.s3.uploads import Uploads, no_such_upload
from controller.agent.api.serving import Answers, guarded, query_values
from controller.agent.local_objects import LocalObjects
from controller.agent.ports import PeerError
from controller.agent.spreading.calls import HttpWritePeers
from controller.agent.spreading.frames import FrameReader, head_frame
from controller.agent.spreading.spreader import READY_SECONDS, Spreader
from controller.agent.stores.base import StoreError

_ANY_STATUS = tuple(range(200, 600))
_OF_ONE_HOP = ("connection", "date", "server", "transfer-encoding", protocol.SITE_HEADER.lower())


class RequestHead(Struct):
    """A client's request, apart from its body. The headers are bytes, since they need not be text."""

    method: str
    target: str
    headers: list[tuple[bytes, bytes]]
    sender: str = ""

    def header_texts(self) -> list[tuple[str, str]]:
        return [(_text(name), _text(value)) for name, value in self.headers]


# Answers a request that came through the tunnel. It takes the headers to add to the answer.
Answering = Callable[[web.BaseRequest, RequestHead, dict[str, str]], Awaitable[web.StreamResponse]]


class Tunnel:
    def __init__(
        self,
        objects: LocalObjects,
        spreader: Spreader,
        peers: HttpWritePeers,
        answers: Answers,
        received_bytes: Counter[str],
    ) -> None:
        """`received_bytes` is the confirmed bill's count, by source."""
        self._objects = objects
        self._spreader = spreader
        self._peers = peers
        self._answers = answers
        self._received_bytes = received_bytes
        self._api: tuple[Answering, Uploads] | None = None

    # At the client's site

    def is_needed_for(self, call: Call) -> bool:
        """An upload that was begun here before the rule can still be listed, completed or aborted here."""
        if self._objects.may_hold(call.name):
            return False
        if not call.uploads.knows(call.request.query.get("uploadId", "")):
            return True
        if call.request.method == "PUT":
            raise S3Error(
                "InvalidRequest", "A placement rule now keeps this key from this site. Start again."
            )
        return False

    async def pass_on(self, call: Call) -> web.StreamResponse:
        http = call.http
        site = await self._site_for(call.name, call.request.query.get("uploadId", ""))
        head = RequestHead(http.method, http.raw_path, list(http.raw_headers), self._objects.site)

        async def body() -> AsyncGenerator[bytes, None]:
            yield head_frame(head)
            ask_for_body(http)
            while chunk := await receive(http):
                yield chunk

        response = web.StreamResponse()
        try:
            async with self._peers.posting(site, protocol.UPLOAD, body(), _ANY_STATUS) as answer:
                response.set_status(answer.status)
                response.headers.extend(
                    [(k, v) for k, v in answer.headers.items() if k.lower() not in _OF_ONE_HOP]
                )
                if not http.content.is_eof():
                    response.force_close()
                await response.prepare(http)
                async for chunk in answer.content.iter_any():
                    await response.write(chunk)
        except (PeerError, S3Error, aiohttp.ClientError, ConnectionError):
            if not response.prepared:
                raise
            if http.transport is not None:  # so that the client knows that the answer is cut short
                http.transport.abort()
        return response

    async def _site_for(self, name: str, upload_id: str) -> str:
        refusals = []
        for site in self._spreader.candidates(name):
            try:
                async with asyncio.timeout(READY_SECONDS):
                    if await self._peers.takes_upload(site, name, upload_id):
                        return site
            except (PeerError, TimeoutError) as error:
                refusals.append(f"{site}: {str(error) or 'it did not answer in time'}")
        if not refusals:
            raise no_such_upload()
        raise PeerError(f"no site that may hold the object can take its parts: {'; '.join(refusals)}")

    # At the site that may hold the parts

    def lead_to(self, answering: Answering, uploads: Uploads) -> None:
        self._api = (answering, uploads)

    def routes(self, token: str, check_serving: Callable[[], None]) -> list[web.RouteDef]:
        return [
            web.get(protocol.UPLOAD, guarded(token, self._takes_upload, check_serving), allow_head=False),
            web.post(protocol.UPLOAD, guarded(token, self._answer, check_serving)),
        ]

    async def _takes_upload(self, request: web.Request) -> web.StreamResponse:
        """With no upload's id, whether this site could begin one."""
        name, upload_id = query_values(request, "object", "id")
        if upload_id:
            return self._answers.json(self._api is not None and self._api[1].knows(upload_id))
        self._open_api()
        await self._spreader.keeper.check_takes(name)
        return self._answers.json(True)

    async def _answer(self, request: web.Request) -> web.StreamResponse:
        answering = self._open_api()
        head = await FrameReader(request.content).value(RequestHead)
        try:
            return await answering(request, head, self._answers.headers)
        finally:
            self._received_bytes[head.sender] += request.content.total_bytes

    def _open_api(self) -> Answering:
        if self._api is None:
            raise StoreError("its agent has no keys for the S3 API; give every agent the same [s3] keys")
        return self._api[0]


def _text(raw: bytes) -> str:
    return raw.decode(errors="surrogateescape")
