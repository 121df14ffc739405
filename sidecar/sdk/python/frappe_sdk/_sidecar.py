"""The connection to the sidecar, and how to wait for it when it is away."""

import asyncio
import logging
from collections.abc import Callable
from enum import Enum
from typing import Any, TypeVar, cast

from google.protobuf.message import Message
from grpc import aio

from . import _log_pb2 as pb
from ._app import Cursor
from ._error import Failed, Outcome, Reason, Stopped

log = logging.getLogger("frappe_sdk")

M = TypeVar("M", bound=Message)
E = TypeVar("E", bound=Enum)

_CHANNEL_OPTIONS = (
    # The sidecar is local: no proxy leads to it, and dialling often costs little.
    ("grpc.enable_http_proxy", 0),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 300),
    ("grpc.use_local_subchannel_pool", 1),
    # `Commands` must know of every attempt.
    ("grpc.enable_retries", 0),
    # For a Unix socket the default is its path, which is no valid authority.
    ("grpc.default_authority", "localhost"),
)


class Client:
    """The calls of `frappe.v1.Log` that the SDK makes. It dials on first use, and again after a break."""

    def __init__(self, endpoint: str) -> None:
        host, _, port = endpoint.rpartition(":")
        if "://" in endpoint or not (endpoint.startswith("unix:") or (host and port.isdigit())):
            raise Stopped(f"the sidecar's endpoint must be HOST:PORT or unix:PATH, not {endpoint!r}")
        self.channel = channel = aio.insecure_channel(endpoint, _CHANNEL_OPTIONS)

        def method(name: str, response: type[M]) -> tuple[str, Callable[[Any], bytes], Callable[[bytes], M]]:
            return f"/frappe.v1.Log/{name}", lambda request: request.SerializeToString(), response.FromString

        self.open_session = channel.unary_unary(*method("OpenSession", pb.OpenSessionResponse))
        self.close_session = channel.unary_unary(*method("CloseSession", pb.CloseSessionResponse))
        self.propose_stream = channel.stream_stream(*method("ProposeStream", pb.ProposeStreamResponse))
        self.subscribe = channel.unary_stream(*method("Subscribe", pb.SubscribeResponse))
        self.read_barrier = channel.unary_unary(*method("ReadBarrier", pb.ReadBarrierResponse))
        self.save_snapshot = channel.stream_unary(*method("SaveSnapshot", pb.SaveSnapshotResponse))
        self.load_snapshot = channel.unary_stream(*method("LoadSnapshot", pb.LoadSnapshotResponse))
        self.report_applied = channel.unary_unary(*method("ReportApplied", pb.ReportAppliedResponse))
        self.status = channel.unary_unary(*method("Status", pb.StatusResponse))


def decode(cursor: pb.Cursor) -> Cursor:
    return Cursor(cursor.epoch, cursor.position, cursor.branch)


def encode(cursor: Cursor) -> pb.Cursor:
    return pb.Cursor(epoch=cursor.epoch, position=cursor.position, branch=cursor.branch)


def failure_of_call(error: aio.AioRpcError) -> Failed:
    """An error that the sidecar did not make, such as a broken connection, has an unknown outcome."""
    trailers = {key: str(value) for key, value in tuple(error.trailing_metadata() or ())}
    reason = trailers.get("frappe-reason", "").removeprefix("REASON_")
    outcome = trailers.get("frappe-outcome", "").removeprefix("OUTCOME_")
    return Failed(
        Reason.__members__.get(reason, Reason.UNSPECIFIED),
        Outcome.__members__.get(outcome, Outcome.UNKNOWN),
        error.details() or error.code().name,
    )


def failure_of_answer(failure: pb.Failure) -> Failed:
    return Failed(_known(Reason, failure.reason), _known(Outcome, failure.outcome), failure.message)


def _known(kind: type[E], value: int) -> E:
    return next((member for member in kind if member.value == value), kind(0))


def passes(failure: Failed) -> bool:
    """Whether the same request may succeed in a moment. A broken connection has no reason."""
    return failure.reason in (Reason.UNSPECIFIED, Reason.UNAVAILABLE, Reason.OVERLOADED)


def stream_ended() -> Failed:
    return Failed(Reason.UNSPECIFIED, Outcome.UNKNOWN, "the sidecar ended the stream")


async def receive(call: "aio.UnaryStreamCall[Any, M] | aio.StreamStreamCall[Any, M]") -> M | None:
    """The stream's next message, or `None` at its end."""
    try:
        message = await call.read()
    except aio.AioRpcError as error:
        raise failure_of_call(error) from None
    return cast(M, message) if isinstance(message, Message) else None


class Backoff:
    """Pauses that double from 10 ms to 320 ms."""

    failures = 0

    async def pause(self) -> None:
        await asyncio.sleep(0.01 * 2 ** min(self.failures, 5))
        self.failures += 1
