"""Sends the queued commands down one stream, as many to a message as are waiting."""

import asyncio
from contextlib import suppress
from typing import Any, TypeAlias

from grpc import aio

from . import _log_pb2 as pb
from ._error import Failed, Reason
from ._shared import Shared
from ._sidecar import Backoff, decode, failure_of_answer, failure_of_call, log, passes, receive, stream_ended

Call: TypeAlias = "aio.StreamStreamCall[Any, pb.ProposeStreamResponse]"

# Closing only tidies up, so it must not hold up an app that is stopping.
CLOSE_TIMEOUT_SECONDS = 1


async def run(shared: Shared) -> None:
    backoff = Backoff()
    while True:
        try:
            await (_stream(shared, backoff) if shared.commands.session else _open_session(shared))
        except Failed as failure:
            log.debug("proposing was interrupted: %s", failure)
            await backoff.pause()


async def close_session(shared: Shared) -> None:
    """A session that is still needed, or cannot be closed now, expires later."""
    if session := shared.commands.finished_session():
        try:
            await shared.client.close_session(
                pb.CloseSessionRequest(session=session), timeout=CLOSE_TIMEOUT_SECONDS
            )
        except aio.AioRpcError as error:
            log.debug("the session is left to expire: %s", failure_of_call(error))


async def _open_session(shared: Shared) -> None:
    options = shared.options
    request = pb.OpenSessionRequest(
        idle_seconds=options.session_idle_seconds, early_answer=options.speculative
    )
    try:
        opened = await shared.client.open_session(request)
    except aio.AioRpcError as error:
        failure = failure_of_call(error)
        if passes(failure):
            shared.commands.note_setback(failure)
        else:
            shared.commands.refuse_unsent(failure)
        raise failure from None
    shared.commands.start_session(opened.session, opened.speculative)


def _renewal_seconds(shared: Shared) -> float:
    """A session that has been unused for this long is replaced, well before it can expire."""
    return shared.options.session_idle_seconds / 3


async def _renew_session_if_due(shared: Shared) -> None:
    """The stream stays open meanwhile: breaking it would put the commands in flight in doubt."""
    commands, backoff = shared.commands, Backoff()
    # Speculative commands get no final answer until the old voters are back, which may take longer than a
    # session lasts. So a speculative replica does not wait for its queue to empty.
    while commands.session_unused_seconds() >= _renewal_seconds(shared) and (
        shared.options.speculative or not commands.awaits_answers()
    ):
        try:
            return await _open_session(shared)
        except Failed:
            await backoff.pause()


async def _stream(shared: Shared, backoff: Backoff) -> None:
    """Runs one stream until it fails."""
    shared.commands.start_stream()
    call = shared.client.propose_stream()
    sending = asyncio.create_task(_send(shared, call))
    receiving = asyncio.create_task(_receive(shared, call, backoff))
    try:
        done, _ = await asyncio.wait([sending, receiving], return_when=asyncio.FIRST_COMPLETED)
    finally:
        sending.cancel()
        receiving.cancel()
        call.cancel()
    if receiving not in done:
        return sending.result()
    failure = receiving.result()
    if passes(failure):
        shared.commands.note_setback(failure)
    else:
        if failure.reason != Reason.SESSION_EXPIRED:
            log.warning("the sidecar refuses commands: %s", failure)
        shared.commands.refuse(failure)
    raise failure


async def _send(shared: Shared, call: Call) -> None:
    try:
        # A command that never left is not in doubt.
        await call.wait_for_connection()
        while True:
            await _renew_session_if_due(shared)
            if proposals := shared.commands.next_batch():
                await call.write(pb.ProposeStreamRequest(proposals=proposals))
                continue
            shared.submitted.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(_renewal_seconds(shared)):
                    await shared.submitted.wait()
    except (aio.AioRpcError, asyncio.InvalidStateError):
        # The stream is broken, and `_receive` is about to say why.
        await asyncio.Future()


async def _receive(shared: Shared, call: Call, backoff: Backoff) -> Failed:
    """Takes the answers until one is a failure."""
    try:
        while response := await receive(call):
            for answer in response.answers:
                if answer.HasField("failure") and answer.failure.outcome != pb.OUTCOME_COMMITTED:
                    raise failure_of_answer(answer.failure)
                shared.commands.confirm(decode(answer.cursor) if answer.HasField("cursor") else None)
                backoff.failures = 0
    except Failed as failure:
        return failure
    return stream_ended()
