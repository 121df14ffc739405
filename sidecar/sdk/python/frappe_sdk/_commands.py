"""This replica's own commands, from submission to result. No I/O.

A command lives in two places. In the queue, unsent or in flight, it waits for the sidecar's answer, and
is sent again under the same session number after each break. As a *waiter* it waits for its entry, found
by tag, to be applied. Either may finish first.

A number is never given to a second command, because an earlier attempt may still be on its way. So a
refusal ends the session: without that number, no later one can commit.

A command keeps its number when the session is renewed, so the queue may hold the commands of several
sessions, oldest first.
"""

import asyncio
import os
import time
from collections import OrderedDict, deque
from collections.abc import Callable
from dataclasses import dataclass

from . import _log_pb2 as pb
from ._app import Cursor
from ._error import Error, Failed, Interrupted, Outcome, Reason, ResultLost, Timeout
from ._machine import reaches

MAX_COMMAND_BYTES = 2 << 20

# What a command costs besides its bytes, in memory or in a message, rounded up.
OVERHEAD_BYTES = 1024

# Keeps each message well under gRPC's 4 MiB, and holds the largest command.
MAX_BATCH_BYTES = MAX_COMMAND_BYTES + OVERHEAD_BYTES

# How much may be submitted and unfinished. Beyond it, submitting waits.
MAX_PENDING_BYTES = 16 << 20

# A refusal explains a timeout for this long. The sidecar is asked several times in that span.
REFUSAL_STANDS_SECONDS = 2


@dataclass(slots=True)
class _Session:
    id: int
    # It was opened in a speculative branch.
    opened_early: bool
    used_at: float
    # The number that it gave last.
    sequence: int = 0


@dataclass(slots=True)
class _Command:
    id: int
    payload: bytes
    result: asyncio.Future[object]
    # A speculative result will do.
    early: bool
    deadline: float
    # Its place in a session, given when it is first sent.
    session: _Session | None = None
    sequence: int = 0
    # How often it was sent in that session.
    attempts: int = 0
    # In how many of the two places it still is.
    places: int = 2


class Commands:
    def __init__(self, on_room: Callable[[], None]) -> None:
        # The session in which new commands are sent.
        self._session: _Session | None = None
        self._on_room = on_room
        self._pending_bytes = 0
        # The first half of each tag.
        self._proposer = os.urandom(8)
        self._next_id = 0
        self._waiters: OrderedDict[int, _Command] = OrderedDict()
        # Speculative results that wait to be validated: position, id, result.
        self._held: deque[tuple[int, int, object]] = deque()
        # All commands through this id are in the log at or before this cursor.
        self._answered: deque[tuple[int, Cursor]] = deque()
        # How far the state has come.
        self._committed = Cursor()
        self._in_flight: deque[_Command] = deque()
        self._unsent: deque[_Command] = deque()
        # The state holds the committed entries of all commands below this id that will ever have one.
        self._applied_below = 0
        # A command has been queued again behind later ones, so that id may have passed it.
        self._was_overtaken = False
        # The sidecar's latest refusal for lack of room, and when it came.
        self._overload: tuple[Failed, float] | None = None

    def has_room(self, payload: bytes) -> bool:
        return self._pending_bytes + len(payload) + OVERHEAD_BYTES <= MAX_PENDING_BYTES

    def submit(self, payload: bytes, result: asyncio.Future[object], early: bool, deadline: float) -> None:
        command = _Command(self._next_id, payload, result, early, deadline)
        self._unsent.append(command)
        self._waiters[command.id] = command
        self._next_id += 1
        self._pending_bytes += len(payload) + OVERHEAD_BYTES

    @property
    def session(self) -> int:
        """The id of the session in which new commands are sent, or 0 if there is none."""
        return self._session.id if self._session else 0

    def session_unused_seconds(self) -> float:
        return time.monotonic() - self._session.used_at if self._session else float("inf")

    def awaits_answers(self) -> bool:
        return bool(self._in_flight or (self._unsent and self._unsent[0].session))

    def finished_session(self) -> int:
        """The session, or 0 if there is none or a command that was sent may still need it to commit."""
        queue = (*self._in_flight, *self._unsent)
        is_needed = any(command.session and command.id >= self._applied_below for command in queue)
        return 0 if is_needed or self._was_overtaken else self.session

    def note_setback(self, failure: Failed) -> None:
        """Takes a failure after which the commands are tried again."""
        self._overload = (failure, time.monotonic()) if failure.reason == Reason.OVERLOADED else None

    def overload(self, now: float) -> Failed | None:
        """What the sidecar keeps refusing the commands for, if it has no room for their session or stream."""
        if self._overload and now - self._overload[1] < REFUSAL_STANDS_SECONDS:
            return self._overload[0]
        return None

    def start_session(self, session: int, opened_early: bool = False) -> None:
        self._overload = None
        self._session = _Session(session, opened_early, used_at=time.monotonic())

    def start_stream(self) -> None:
        self._unsent.extendleft(reversed(self._in_flight))
        self._in_flight.clear()

    def next_batch(self) -> list[pb.ProposeRequest]:
        batch: list[pb.ProposeRequest] = []
        size = 0
        now = time.monotonic()
        while self._session and self._unsent:
            size += len(self._unsent[0].payload) + OVERHEAD_BYTES
            if size > MAX_BATCH_BYTES:
                break
            command = self._unsent.popleft()
            if not command.session:
                self._session.sequence += 1
                self._session.used_at = now
                command.session = self._session
                command.sequence = self._session.sequence
            tag = self._proposer + command.id.to_bytes(8)
            batch.append(
                pb.ProposeRequest(
                    command=command.payload, tag=tag, session=command.session.id, sequence=command.sequence
                )
            )
            command.attempts += 1
            self._in_flight.append(command)
        return batch

    def confirm(self, cursor: Cursor | None) -> None:
        """The oldest command in flight has committed, at `cursor` if the sidecar remembers where."""
        command = self._in_flight.popleft()
        self._leave(command)
        if cursor:
            self._answered.append((command.id, cursor))
        self._find_lost()

    def refuse(self, failure: Failed) -> None:
        """The oldest command in flight has been refused for good, and with it the rest of its session.

        The stream ends here.
        """
        on_this_stream = len(self._in_flight)
        self.start_stream()
        session = self._unsent[0].session if self._unsent else None
        if session is None or session is self._session:
            self._session = None
        if session is None:
            return
        refused = []
        while self._unsent and self._unsent[0].session is session:
            refused.append(self._unsent.popleft())
        sent_before = sum(command.attempts > 1 for command in refused[:on_this_stream])
        sent_before += len(refused[on_this_stream:])
        # The opening may still be on its way from a sidecar that has restarted since, and the earlier
        # attempts behind it. If they commit, so can the numbers after them.
        may_open_late = session.opened_early and refused[0].sequence == 1 and sent_before > 0
        certain = failure.outcome == Outcome.NOT_COMMITTED and not may_open_late
        doubtful = sent_before if certain else len(refused)
        if failure.reason == Reason.SESSION_EXPIRED:
            for command in refused[:doubtful]:
                self._fail(command, Interrupted())
            self._send_in_new_session(refused[doubtful:], failure)
        else:
            # If an earlier attempt of the oldest has committed, the numbers after it can commit too: a disk
            # that was too full for it may have had room for them.
            outcome = Outcome.UNKNOWN if doubtful else Outcome.NOT_COMMITTED
            for command in refused:
                self._fail(command, Failed(failure.reason, outcome, str(failure)))

    def _send_in_new_session(self, commands: list[_Command], failure: Failed) -> None:
        """Queues commands again that an expired session is known not to have committed.

        If those of a later session have overtaken them, that would break their order, so their callers get
        the `failure` instead. A caller that has had a speculative result cannot be told, and its command
        must not be lost.
        """
        overtaking = sum(command.session is not None for command in self._unsent)
        for command in reversed(commands):
            if overtaking and command.id in self._waiters:
                self._fail(command, Failed(failure.reason, Outcome.NOT_COMMITTED, str(failure)))
            else:
                command.session = None
                command.attempts = 0
                self._was_overtaken |= overtaking > 0
                self._unsent.insert(overtaking, command)

    def refuse_unsent(self, failure: Failed) -> None:
        """No session could be opened for the commands that have never been sent."""
        while self._unsent and not self._unsent[-1].session:
            self._fail(self._unsent.pop(), Failed(failure.reason, Outcome.NOT_COMMITTED, str(failure)))

    def applied(self, tag: bytes, position: int, speculative: bool, output: object) -> None:
        """Takes the result of an entry, if that is one of ours."""
        if not tag.startswith(self._proposer):
            return
        id = int.from_bytes(tag[8:])
        if not speculative:
            self._applied_below = max(self._applied_below, id + 1)
        command = self._waiters.get(id)
        if command and speculative and not command.early:
            self._held.append((position, command.id, output))
        elif command:
            self._finish(command.id, output)

    def advance(self, committed: Cursor) -> None:
        """The state holds the committed log through `committed`."""
        self._committed = committed
        while self._held and self._held[0][0] <= committed.position:
            self._finish(*self._held.popleft()[1:])
        self._find_lost()

    def rewind(self) -> None:
        """Speculative results are void. Their commands will come again."""
        self._held.clear()

    def expire(self, now: float) -> None:
        """Fails the waiters whose time is up. Their commands stay queued, to keep the numbers whole."""
        refusal = self.overload(now)
        while (oldest := self._oldest_waiter()) and oldest.deadline <= now:
            error = Failed(refusal.reason, Outcome.UNKNOWN, str(refusal)) if refusal else Timeout()
            self._finish(oldest.id, error=error)

    def stop(self, error: Error) -> None:
        while oldest := self._oldest_waiter():
            self._finish(oldest.id, error=error)

    def _find_lost(self) -> None:
        """Fails those whose entries the state has passed without applying them."""
        while self._answered:
            through, cursor = self._answered[0]
            oldest = self._oldest_waiter()
            if not oldest or oldest.id > through:
                self._answered.popleft()
            elif not reaches(self._committed, cursor):
                break
            else:
                # A new epoch need not hold what the old one committed.
                self._finish(
                    oldest.id, error=ResultLost() if cursor.epoch == self._committed.epoch else Interrupted()
                )

    def _oldest_waiter(self) -> _Command | None:
        return next(iter(self._waiters.values()), None)

    def _fail(self, command: _Command, error: Error) -> None:
        """Fails a command that has been taken from the queue."""
        self._leave(command)
        self._finish(command.id, error=error)

    def _finish(self, id: int, output: object = None, error: Error | None = None) -> None:
        command = self._waiters.pop(id, None)
        if not command:
            return
        self._leave(command)
        if command.result.cancelled():
            return
        if error:
            command.result.set_exception(error)
        else:
            command.result.set_result(output)

    def _leave(self, command: _Command) -> None:
        command.places -= 1
        if command.places == 0:
            self._pending_bytes -= len(command.payload) + OVERHEAD_BYTES
            self._on_room()
