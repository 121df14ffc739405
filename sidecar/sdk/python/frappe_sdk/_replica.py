"""What the app calls."""

import asyncio
import inspect
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any, Generic, Self, TypeVar

from grpc import aio

from . import _log_pb2 as pb
from . import _propose, _report
from ._app import Cursor, StateMachine
from ._barrier import Barriers
from ._commands import MAX_COMMAND_BYTES
from ._error import Failed, Outcome, Reason, Stopped, Timeout
from ._follow import Follower
from ._machine import reaches
from ._shared import Options, Shared
from ._sidecar import failure_of_call

State = TypeVar("State", bound=StateMachine[Any])
State_co = TypeVar("State_co", bound=StateMachine[Any], covariant=True)
T = TypeVar("T")


class Replica(Generic[State_co]):
    """This member's copy of the state. Get one from `start`, and use it on that event loop only.

    It runs until `close`, or until the end of an `async with` block.
    """

    def __init__(self, state: State_co, shared: Shared) -> None:
        self._state, self._shared = state, shared
        self._barriers = Barriers(shared)
        # Keeps those who wait for room in their order.
        self._turn = asyncio.Lock()
        self._task = asyncio.create_task(self._run())

    @staticmethod
    async def start(state: State, options: Options | None = None) -> "Replica[State]":
        """Starts following the log, and returns once the state has caught up with it.

        It waits however long the sidecar and a quorum take. `state` must be empty, or else know its
        `durable` cursor. Under `Options.speculative` it also returns while the old voters are down, once
        the state has caught up with the branch that orders commands meanwhile.
        """
        _check_methods(state)
        shared = Shared(state, options or Options())
        replica = Replica(state, shared)
        try:
            await shared.until(lambda: shared.machine.ready)
        except BaseException:
            await replica.close()
            raise
        return replica

    async def execute(self: "Replica[StateMachine[T]]", command: bytes) -> T:
        """Commits a command, once, and returns what this member's `apply` made of it.

        Cancelling the call does not withdraw the command.
        """
        return await (await self.submit(command))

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

        `query` should copy out what it returns. It runs again if the state that it saw was speculative
        and is rolled back.
        """
        shared, machine = self._shared, self._shared.machine

        async def stands(seen: Cursor, rewinds: int) -> bool:
            await shared.until(lambda: machine.rewinds != rewinds or reaches(machine.committed, seen))
            return machine.rewinds == rewinds

        async with self._deadline():
            while True:
                await self._pass_barrier()
                seen, rewinds = machine.applied, machine.rewinds
                try:
                    answer = query(self._state)
                except Exception:
                    if await stands(seen, rewinds):
                        raise
                else:
                    if await stands(seen, rewinds):
                        return answer

    async def read_local(self, query: Callable[[State_co], T]) -> T:
        """Reads this member's state as it is, with no quorum. It may be stale or speculative."""
        async with self._deadline():
            await self._shared.until(lambda: not self._shared.machine.away)
        return query(self._state)

    def is_ready(self) -> bool:
        """For a readiness probe: false while the state is being replaced and catches up again."""
        return self._shared.machine.ready and not self._shared.stopped.done()

    async def status(self) -> pb.StatusResponse:
        """The group as the sidecar sees it."""
        async with self._deadline():
            await self._shared.until(lambda: True)
            try:
                return await self._shared.client.status(pb.StatusRequest())
            except aio.AioRpcError as error:
                raise failure_of_call(error) from None

    async def stopped(self) -> Stopped:
        """Waits until the replica cannot go on, and returns why. A sidecar that is away is no such case."""
        return await asyncio.shield(self._shared.stopped)

    async def close(self) -> None:
        """Stops the replica. Afterwards no method of the state is running or will run.

        It gives the session back to the group, which takes at most a second. If a command is still under
        way, the session is left to expire.
        """
        self._shared.stop(Stopped("it was closed"))
        await asyncio.shield(self._task)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _pass_barrier(self) -> None:
        machine = self._shared.machine

        async def passes(barrier: Cursor) -> bool:
            await self._shared.until(lambda: not machine.away and reaches(machine.applied, barrier))
            # A barrier says nothing of a later epoch, whose state may still be replaying its backup.
            return machine.applied.epoch == barrier.epoch

        while not await passes(await self._barriers.next()):
            pass

    async def _enqueue(self, command: bytes, early: bool) -> asyncio.Future[Any]:
        shared = self._shared
        if not isinstance(command, bytes):
            raise TypeError(f"a command must be bytes, not {type(command).__name__}; encode it first")
        if len(command) > MAX_COMMAND_BYTES:
            message = f"a command may have {MAX_COMMAND_BYTES} bytes, not {len(command)}"
            raise Failed(Reason.TOO_LARGE, Outcome.NOT_COMMITTED, message)
        try:
            async with asyncio.timeout(shared.options.timeout), self._turn:
                await shared.until(lambda: shared.commands.has_room(command))
        except TimeoutError:
            message = str(
                shared.commands.overload(time.monotonic()) or "too many commands are waiting to commit"
            )
            raise Failed(Reason.OVERLOADED, Outcome.NOT_COMMITTED, message) from None
        result = asyncio.get_running_loop().create_future()
        shared.commands.submit(command, result, early, time.monotonic() + shared.options.timeout)
        shared.submitted.set()
        return result

    @asynccontextmanager
    async def _deadline(self) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(self._shared.options.timeout) as deadline:
                yield
        except TimeoutError:
            if deadline.expired():
                raise Timeout from None
            raise

    async def _run(self) -> None:
        shared = self._shared

        async def guard(job: Callable[[Shared], Awaitable[None]]) -> None:
            # This stops the replica before any reader can see what a failed `apply` left behind.
            try:
                await job(shared)
            except Stopped as error:
                shared.stop(error)
            except Exception as cause:
                stopped = Stopped(f"the app raised {cause!r}")
                stopped.__cause__ = cause
                shared.stop(stopped)

        jobs = [
            lambda _: Follower(shared).run(),
            lambda _: self._barriers.run(),
            _propose.run,
            _report.run,
            _report.sweep,
        ]
        tasks: list[asyncio.Future[Any]] = [asyncio.create_task(guard(job)) for job in jobs]
        try:
            await asyncio.wait([shared.stopped, *tasks], return_when=asyncio.FIRST_COMPLETED)
        finally:
            shared.stop(Stopped("it was cancelled"))
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            try:
                await _propose.close_session(shared)
            finally:
                await shared.client.channel.close(None)


def _check_methods(state: StateMachine[object]) -> None:
    """Refuses methods whose bodies would run after the call: the state would silently be wrong."""
    for name in ("apply", "snapshot", "restore", "state_hash", "durable", "flush", "checkpoint"):
        method = getattr(state, name)
        if inspect.iscoroutinefunction(method) or inspect.isasyncgenfunction(method):
            raise TypeError(f"{name} must be a plain function, not async")
        if inspect.isgeneratorfunction(method):
            raise TypeError(
                f"{name} must not yield; copy the state first, and return a generator over the copy"
            )
