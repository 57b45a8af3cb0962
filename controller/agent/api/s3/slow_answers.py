"""Answers to calls that may take longer than a client waits in silence."""

import asyncio
import contextlib
from collections.abc import Coroutine

from aiohttp import web

from controller.agent.api.s3.call import Call
from controller.agent.api.s3.documents import CONTENT_TYPE, DECLARATION, XmlText, error_document, xml_response
from controller.agent.api.s3.errors import as_s3_error

PULSE_SECONDS = 10.0


async def answer_when_done(call: Call, work: Coroutine[None, None, XmlText]) -> web.StreamResponse:
    """For a copy, a completion or a batch of deletes. The work goes on if the client leaves.

    As at Amazon, slow work gets the status 200 early and then blanks, and a failure is told in the body.
    """
    task = asyncio.create_task(work)
    try:
        if await _ends_soon(task):
            return xml_response(task.result())
        response = web.StreamResponse(headers={"Content-Type": CONTENT_TYPE} | call.answer_headers)
        with contextlib.suppress(ConnectionError):
            await response.prepare(call.http)
            await response.write(DECLARATION)
            while not await _ends_soon(task):
                await response.write(b" ")
        try:
            document = await task
        except Exception as error:
            call.late_error = as_s3_error(error)
            document = error_document(call.late_error, call.request_id)
        with contextlib.suppress(ConnectionError):
            await response.write(document.encode())
        return response
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)


async def _ends_soon(task: asyncio.Task[XmlText]) -> bool:
    await asyncio.wait([task], timeout=PULSE_SECONDS)
    return task.done()
