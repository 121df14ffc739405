"""What an asyncio app calls."""

import asyncio
import contextvars
import inspect
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any, Generic, Self, TypeVar

from . import _log_pb2 as pb
from ._app import Cursor, StateMachine
from ._attach import Attachment
from ._commands import check_command
from ._error import Failed, LeaseLost, Outcome, Reason, Stopped
from ._leases import Lease
from ._machine import reaches
from ._options import Options
from ._shared import Shared

State = TypeVar("State", bound=StateMachine[Any])
State_co = TypeVar("State_co", bound=StateMachine[Any], covariant=True)
T = TypeVar("T")

LEASE_SECONDS = 10


class Replica(Generic[State_co]):
    """This member's copy of the state. Get one from `start`, and use it on that event loop only.

    It runs until `close`, or until the end of an `async with` block.
    """

    def __init__(self, state: State_co, shared: Shared) -> None:
        self._state, self._shared = state, shared
        # Keeps those who wait for room in their order.
        self._turn, self._waiting_for_room = asyncio.Lock(), 0
        self._task = asyncio.create_task(Attachment(shared).run())

    @staticmethod
    async def start(state: State, options: Options | None = None) -> "Replica[State]":
        """Starts following the log, and returns once the state has caught up with it.

        It waits however long the sidecar and a quorum take. `state` must be empty, or else know its
        `durable` cursor. Under `Options.speculative` it also returns while the old voters are down, once
        the state has caught up with the branch that orders commands meanwhile.
        """
        return await start(state, options or Options(), default_storage="")

    async def execute(self: "Replica[StateMachine[T]]", command: bytes) -> T:
        """Commits a command, once, and returns what this member's `apply` made of it.

        Cancelling the call does not withdraw the command.
        """
        result: asyncio.Future[T] = await self._enqueue(command, early=False)
        return await result

    async def submit(self: "Replica[StateMachine[T]]", command: bytes) -> asyncio.Future[T]:
        """The first half of `execute`, for pipelining: it waits only for room in the queue.

        Commands are applied in the order in which they were submitted.
        """
        return await self._enqueue(command, early=False)

    async def submit_speculative(self: "Replica[StateMachine[T]]", command: bytes) -> asyncio.Future[T]:
        """Like `submit`, but under `Options.speculative` the result may be that of a speculative entry.

        If its branch dies, the command is applied again, perhaps with another result, which nobody is
        told; or never, if this process dies too or its session is lost.
        """
        return await self._enqueue(command, early=True)

    async def read(self, query: Callable[[State_co], T]) -> T:
        """Reads a committed state that includes every command committed before this call.

        `query` should copy out what it returns.
        """
        shared, context = self._shared, contextvars.copy_context()
        answers: list[T] = []
        errors: list[Exception] = []

        def serve() -> None:
            try:
                answers.append(context.run(query, self._state))
            except Exception as error:
                errors.append(error)

        number = shared.reads.add(serve)
        shared.send_due.set()
        try:
            async with self._deadline():
                await shared.until(lambda: answers or errors)
        finally:
            shared.reads.forget(number)
        if errors:
            raise errors.pop()
        return answers[0]

    async def read_local(self, query: Callable[[State_co], T]) -> T:
        """Reads this member's state as it is, with no quorum. It may be stale or speculative."""
        async with self._deadline():
            await self._shared.until(lambda: not self._shared.machine.away)
        return query(self._state)

    async def read_after(self, cursor: Cursor, query: Callable[[State_co], T]) -> T:
        """Like `read_local`, but first waits until the state holds `cursor` as committed.

        With the `cursor()` that followed a write on any member, this reads that write, with no barrier.
        """
        machine, goal = self._shared.machine, Cursor(*cursor)
        async with self._deadline():
            await self._shared.until(lambda: machine.ready and reaches(machine.committed, goal))
        return query(self._state)

    def cursor(self) -> Cursor:
        """How far the state has come in the committed log: at or after all that `execute` has returned."""
        return self._shared.machine.cursor()

    async def lease(
        self, name: str, task: Callable[[Lease], Awaitable[T]], duration: float = LEASE_SECONDS
    ) -> T:
        """Runs `task` once this replica holds the lease `name`, which has one holder in the whole group.

        It waits however long that takes. When the task ends, this releases the lease and returns the
        task's result. If the lease is lost before that, this cancels the task and raises `LeaseLost`.
        `duration` is how many seconds the others wait for a holder that has fallen silent, from 1 to 3,600.
        """
        shared = self._shared
        claim = shared.leases.claim(name, duration)
        shared.send_due.set()
        try:
            await shared.until(lambda: claim.lease)
            assert claim.lease
            if claim.lease.is_held():
                running = asyncio.ensure_future(task(claim.lease))
                try:
                    await asyncio.wait([running, claim.lost], return_when=asyncio.FIRST_COMPLETED)
                    was_held = claim.lease.is_held()
                finally:
                    # The next holder must not begin while this task is still cleaning up.
                    running.cancel()
                    await asyncio.wait([running])
                if was_held or (not running.cancelled() and running.exception()):
                    return running.result()
            shared.raise_if_stopped()
            raise LeaseLost(name)
        finally:
            shared.leases.release(claim)
            shared.send_due.set()

    def is_ready(self) -> bool:
        """For a readiness probe: false while the state is being replaced and catches up again."""
        return self._shared.machine.ready and not self._shared.stopped.done()

    async def status(self) -> pb.StatusResponse:
        """The group as the sidecar sees it."""
        self._shared.raise_if_stopped()
        async with self._deadline():
            # grpclib reports a broken connection by cancelling the task, which must not be the caller's.
            return await asyncio.create_task(self._shared.sidecar.status())

    async def stopped(self) -> Stopped:
        """Waits until the replica cannot go on, and returns why. A sidecar that is away is no such case."""
        return await asyncio.shield(self._shared.stopped)

    async def close(self) -> None:
        """Stops the replica. Afterwards no method of the state is running or will run.

        It gives its leases and its session back to the group, which takes at most a second. They are left
        to expire if a lease's task, which it cancels, has not ended after half a second.
        """
        self._shared.stop(Stopped("it was closed"))
        await asyncio.shield(self._task)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _enqueue(self, command: bytes, early: bool) -> asyncio.Future[Any]:
        shared = self._shared
        check_command(command)
        shared.raise_if_stopped()
        if self._waiting_for_room or not shared.commands.has_room(command):
            await self._wait_for_room(command)
        shared.send_due.set()
        return shared.commands.submit(command, early)

    async def _wait_for_room(self, command: bytes) -> None:
        shared = self._shared
        self._waiting_for_room += 1
        try:
            async with asyncio.timeout(shared.options.timeout), self._turn:
                await shared.until(lambda: shared.commands.has_room(command))
        except TimeoutError:
            message = str(shared.refusal or "too many commands are waiting to commit")
            raise Failed(Reason.OVERLOADED, Outcome.NOT_COMMITTED, message) from None
        finally:
            self._waiting_for_room -= 1

    @asynccontextmanager
    async def _deadline(self) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(self._shared.options.timeout):
                yield
        except TimeoutError:
            raise self._shared.timeout_error() from None


async def start(state: State, options: Options, default_storage: str) -> Replica[State]:
    check_methods(state)
    shared = Shared(state, options, default_storage)
    replica = Replica(state, shared)
    try:
        await shared.until(lambda: shared.machine.ready)
    except BaseException:
        await replica.close()
        raise
    return replica


def overrides(state: StateMachine[object], method: str) -> bool:
    return getattr(type(state), method) is not getattr(StateMachine, method)


def check_methods(state: StateMachine[object]) -> None:
    """Refuses methods whose bodies would run after the call: the state would silently be wrong."""
    names = ["apply", "snapshot", "restore", "state_hash", "durable", "storage_name", "flush", "checkpoint"]
    # A state without timers may use the name `tick` for something else.
    if overrides(state, "next_deadline"):
        if not overrides(state, "tick"):
            raise TypeError("a state with next_deadline must implement tick too")
        names += ["next_deadline", "tick"]
    for name in names:
        method = getattr(state, name)
        if inspect.iscoroutinefunction(method) or inspect.isasyncgenfunction(method):
            raise TypeError(f"{name} must be a plain function, not async")
        if inspect.isgeneratorfunction(method):
            raise TypeError(
                f"{name} must not yield; copy the state first, and return a generator over the copy"
            )
