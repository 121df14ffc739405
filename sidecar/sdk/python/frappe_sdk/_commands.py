"""This replica's own commands, from submission until the sidecar says what became of them. No I/O.

A command stays pending even if its caller gives up, and is sent again under its number after each break.
Numbers have no gaps, so one number is enough to say how far sending, finishing and expiring have come.
"""

import asyncio
from collections.abc import Callable

from . import _log_pb2 as pb
from ._error import Error, Failed, Interrupted, Outcome, Reason, ResultLost

MAX_COMMAND_BYTES = 2 << 20

# The sidecar's limit on what may be pending, and what it counts for a command besides its bytes.
MAX_PENDING_BYTES = 16 << 20
OVERHEAD_BYTES = 256

# Keeps each message well under gRPC's 4 MiB, and holds the largest command.
MAX_BATCH_BYTES = MAX_COMMAND_BYTES + OVERHEAD_BYTES

# `apply` may return `None`.
_NO_OUTPUT = object()


def check_command(command: bytes) -> None:
    if not isinstance(command, bytes):
        raise TypeError(f"a command must be bytes, not {type(command).__name__}; encode it first")
    if len(command) > MAX_COMMAND_BYTES:
        message = f"a command may have {MAX_COMMAND_BYTES} bytes, not {len(command)}"
        raise Failed(Reason.TOO_LARGE, Outcome.NOT_COMMITTED, message)


class _Command:
    __slots__ = ("deadline", "early", "output", "payload", "result")

    def __init__(self, payload: bytes, result: asyncio.Future[object], early: bool, deadline: float) -> None:
        self.payload, self.result, self.deadline = payload, result, deadline
        # A speculative result will do.
        self.early = early
        self.output = _NO_OUTPUT

    def fail(self, error: Error) -> None:
        if not self.result.done():
            self.result.set_exception(error)


class Commands:
    def __init__(self, timeout: float, timeout_error: Callable[[], Error]) -> None:
        self._loop = asyncio.get_running_loop()
        self._timeout, self._timeout_error = timeout, timeout_error
        self._pending: dict[int, _Command] = {}
        self._pending_bytes = 0
        self._submitted = self._done = self._expired = self._sent_on_stream = 0
        # The highest number that was sent on any stream.
        self.sent_through = 0
        # All commands wait equally long, so one timer for the oldest serves them all.
        self._timer: asyncio.TimerHandle | None = None

    def has_room(self, payload: bytes) -> bool:
        return self._pending_bytes + len(payload) + OVERHEAD_BYTES <= MAX_PENDING_BYTES

    def submit(self, payload: bytes, early: bool) -> asyncio.Future[object]:
        command = _Command(payload, self._loop.create_future(), early, self._loop.time() + self._timeout)
        self._submitted += 1
        self._pending[self._submitted] = command
        self._pending_bytes += len(payload) + OVERHEAD_BYTES
        if not self._timer:
            self._timer = self._loop.call_at(command.deadline, self._expire)
        return command.result

    def start_stream(self) -> None:
        self._sent_on_stream = self._done

    def fill(self, request: pb.AttachRequest) -> None:
        """Adds as many of the commands that this stream has not carried as fit."""
        add, size = request.proposals.add, 0
        for number in range(self._sent_on_stream + 1, self._submitted + 1):
            if command := self._pending.get(number):
                size += len(command.payload) + OVERHEAD_BYTES
                if size > MAX_BATCH_BYTES:
                    break
                add(number=number, command=command.payload, speculative=command.early)
            self._sent_on_stream = number
        self.sent_through = max(self.sent_through, self._sent_on_stream)

    def applied(self, number: int, output: object, speculative: bool) -> None:
        if command := self._pending.get(number):
            command.output = output
            if speculative and command.early and not command.result.done():
                command.result.set_result(output)

    def drop_outputs(self) -> None:
        for command in self._pending.values():
            command.output = _NO_OUTPUT

    def done(self, through: int) -> None:
        for number in range(self._done + 1, min(through, self._submitted) + 1):
            self._done = number
            if (command := self._take(number)) and not command.result.done():
                if command.output is _NO_OUTPUT:
                    command.result.set_exception(ResultLost())
                else:
                    command.result.set_result(command.output)

    def failed(self, number: int, failure: Failed) -> None:
        if not (command := self._take(number)):
            return
        if failure.outcome == Outcome.COMMITTED:
            command.fail(ResultLost())
        elif (failure.reason, failure.outcome) == (Reason.SESSION_EXPIRED, Outcome.UNKNOWN):
            command.fail(Interrupted())
        else:
            command.fail(failure)

    def stop(self, error: Error) -> None:
        if self._timer:
            self._timer.cancel()
        for command in self._pending.values():
            command.fail(error)

    def _take(self, number: int) -> _Command | None:
        if command := self._pending.pop(number, None):
            self._pending_bytes -= len(command.payload) + OVERHEAD_BYTES
        return command

    def _expire(self) -> None:
        self._timer, now = None, self._loop.time()
        for number in range(max(self._expired, self._done) + 1, self._submitted + 1):
            if command := self._pending.get(number):
                if command.deadline > now:
                    self._timer = self._loop.call_at(command.deadline, self._expire)
                    return
                command.fail(self._timeout_error())
            self._expired = number
