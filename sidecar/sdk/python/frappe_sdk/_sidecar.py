"""Calls to the sidecar, and how to wait for it when it is away.

They use grpclib, which has no threads and no global state. grpcio has both: a child that is forked while
one of its asyncio channels is open hangs or crashes, even on a channel of its own.
"""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from enum import Enum
from typing import Any, Generic, TypeVar
from urllib.parse import unquote

from google.protobuf.message import Message
from grpclib.client import Channel, Stream
from grpclib.const import Cardinality, Status

from . import _log_pb2 as pb
from ._app import Cursor
from ._error import Failed, Outcome, Reason, Stopped

log = logging.getLogger("frappe_sdk")

M = TypeVar("M", bound=Message)
E = TypeVar("E", bound=Enum)

# About every ten seconds, at the longest pause.
FAILURES_PER_WARNING = 32


class Unimplemented(Failed):
    """The sidecar does not know the call."""


class Call(Generic[M]):
    """One gRPC call. Whatever goes wrong with it raises `Failed`."""

    def __init__(self, channel: Channel, stream: Stream[Any, M]) -> None:
        self._channel, self._stream = channel, stream

    async def send(self, request: Message, end: bool = False) -> None:
        try:
            await self._stream.send_message(request, end=end)
        except Exception as error:
            raise self._failure(error) from None

    async def receive(self) -> M | None:
        """The next message, or `None` if the call has ended well."""
        try:
            message = await self._stream.recv_message()
        except Exception as error:
            raise self._failure(error) from None
        if message is None and self._trailers().get("grpc-status") != str(Status.OK.value):
            raise self._failure(stream_ended())
        return message

    def abort(self) -> None:
        self._channel.close()

    def _trailers(self) -> dict[str, str]:
        # grpclib's public interface withholds the trailers of a stream that the server has reset, and the
        # sidecar resets each stream that it ends before the app does.
        http = getattr(self._stream, "_stream", None)
        return dict(http.trailers or http.headers or ()) if http else {}

    def _failure(self, error: Exception) -> Failed:
        """An error that the sidecar did not make, such as a broken connection, has an unknown outcome."""
        trailers = self._trailers()
        reason = trailers.get("frappe-reason", "").removeprefix("REASON_")
        outcome = trailers.get("frappe-outcome", "").removeprefix("OUTCOME_")
        kind = Unimplemented if trailers.get("grpc-status") == str(Status.UNIMPLEMENTED.value) else Failed
        return kind(
            Reason.__members__.get(reason, Reason.UNSPECIFIED),
            Outcome.__members__.get(outcome, Outcome.UNKNOWN),
            unquote(trailers.get("grpc-message", "")) or str(error) or repr(error),
        )


class Sidecar:
    """Where the sidecar is. Each call has its own connection, so that a snapshot holds up no entry."""

    def __init__(self, endpoint: str) -> None:
        self.endpoint = endpoint
        host, _, port = endpoint.rpartition(":")
        is_unix = endpoint.startswith("unix:")
        path = endpoint.removeprefix("unix:")
        if "://" in endpoint or not (path if is_unix else host and port.isdecimal() and int(port) < 1 << 16):
            raise Stopped(f"the sidecar's endpoint must be HOST:PORT or unix:PATH, not {endpoint!r}")
        self._address: dict[str, Any] = (
            {"path": path} if is_unix else {"host": host.strip("[]"), "port": int(port)}
        )

    @asynccontextmanager
    async def call(self, method: str, request: type[Message], response: type[M]) -> AsyncIterator[Call[M]]:
        """The first message that is sent dials. On the wire, every kind of call is a two-way stream."""
        channel, path = Channel(**self._address), f"/frappe.v1.Log/{method}"
        async with channel.request(path, Cardinality.STREAM_STREAM, request, response) as stream:
            try:
                yield Call(channel, stream)
            finally:
                channel.close()

    async def status(self) -> pb.StatusResponse:
        async with self.call("Status", pb.StatusRequest, pb.StatusResponse) as call:
            await call.send(pb.StatusRequest(), end=True)
            if (status := await call.receive()) is None:
                raise stream_ended()
            return status


class Backoff:
    """Pauses that double from 10 ms to 320 ms."""

    def __init__(self, sidecar: Sidecar) -> None:
        self.failures, self._endpoint = 0, sidecar.endpoint

    async def pause(self, failure: Failed) -> None:
        # A sidecar that is starting or restarting is back before the first warning.
        if self.failures % FAILURES_PER_WARNING == FAILURES_PER_WARNING // 4:
            log.warning("waiting for the sidecar at %s: %s", self._endpoint, failure)
        await asyncio.sleep(0.01 * 2 ** min(self.failures, 5))
        self.failures += 1


def stream_ended() -> Failed:
    return Failed(Reason.UNSPECIFIED, Outcome.UNKNOWN, "the sidecar ended the stream")


def decode_failure(failure: pb.Failure) -> Failed:
    return Failed(_known(Reason, failure.reason), _known(Outcome, failure.outcome), failure.message)


def _known(kind: type[E], value: int) -> E:
    return next((member for member in kind if member.value == value), kind(0))


def decode(cursor: pb.Cursor) -> Cursor:
    return Cursor(cursor.epoch, cursor.position, cursor.branch)


def encode(cursor: Cursor | None) -> pb.Cursor | None:
    """The cursor of the empty state is left out."""
    if cursor is None or not any(cursor):
        return None
    return pb.Cursor(epoch=cursor.epoch, position=cursor.position, branch=cursor.branch)
