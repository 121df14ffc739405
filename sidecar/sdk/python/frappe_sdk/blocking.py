"""The interface for apps that use threads and worker processes, such as Flask and Django under gunicorn.

    counter = blocking.Replica(Counter)

    @app.post("/increment")
    def increment():
        return {"count": counter.execute(b"increment")}

The state machine, the options and the errors are those of `frappe_sdk`.
"""

import asyncio
import os
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from typing import Any, Generic, Self, TypeVar

from . import _leases, _replica
from ._app import Cursor, StateMachine
from ._attach import DETACH_SECONDS
from ._error import Stopped
from ._log_pb2 import StatusResponse
from ._options import Options
from ._replica import LEASE_SECONDS, State_co
from ._sidecar import Sidecar
from ._thread import ReplicaThread

__all__ = ["Lease", "Replica"]

T = TypeVar("T")


class Lease:
    """What a task knows of the lease under which it runs. A thread cannot be cancelled, so it must ask."""

    def __init__(self, lease: _leases.Lease, lost: threading.Event) -> None:
        self.token = lease.token
        """Send it along with each request to a resource that refuses tokens below the highest it has seen."""
        self._lease, self._lost = lease, lost

    def is_held(self) -> bool:
        """Asks the clock, so it is right even just after the process was frozen."""
        return self._lease.is_held()

    def sleep(self, seconds: float) -> bool:
        """Sleeps for so long, or until the lease is lost. Returns whether it is still held."""
        if self.is_held():
            self._lost.wait(seconds)
        return self.is_held()


class _Process:
    """What one process has of a `Replica`."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.thread: ReplicaThread[Any] | None = None
        self.is_closed = False


# A child must not take its parent's part, whose lock another thread may have held at the fork. Unlike a
# process id, this key is never used again by a descendant.
_process_key = object()


def _after_fork_in_child() -> None:
    global _process_key
    _process_key = object()


os.register_at_fork(after_in_child=_after_fork_in_child)


class Replica(Generic[State_co]):
    """This process's copy of the state. Any thread may call it, and so may any child after a fork.

    Each process makes its own state with `make_state`, and catches up, when it first calls a method. That
    call waits for at most `Options.timeout`. If the state has a method `close`, the replica calls it once
    it has stopped. The state's methods and all queries run on one thread of the replica's, except that
    `restore` runs on another. So the state needs no lock.

    Only one process can use a durable state, and any other gets `Stopped`. If each has a storage of its
    own, have `storage_name` tell them apart.

    The methods mean the same as those of `frappe_sdk.Replica`.
    """

    def __init__(self, make_state: Callable[[], State_co], options: Options | None = None) -> None:
        if isinstance(make_state, StateMachine):
            raise TypeError("each process needs its own state, so pass its class or a function that makes it")
        self._make_state, self._options = make_state, options or Options()
        # This refuses a malformed endpoint now, instead of in the first request.
        Sidecar(self._options.endpoint)
        self._processes: dict[object, _Process] = {}

    def start(self) -> Self:
        """Starts in this process now, and waits until the state has caught up, however long that takes."""
        self._thread().replica(timeout=None)
        return self

    def execute(self: "Replica[StateMachine[T]]", command: bytes) -> T:
        return self.submit(command).result()

    def submit(self: "Replica[StateMachine[T]]", command: bytes) -> Future[T]:
        """If the queue stays full, it is the future that fails.

        The future's callbacks run on the replica's thread, and must not call the replica.
        """
        thread = self._thread()
        return thread.inbox.put(thread.replica(self._options.timeout).submit, command)

    def submit_speculative(self: "Replica[StateMachine[T]]", command: bytes) -> Future[T]:
        thread = self._thread()
        return thread.inbox.put(thread.replica(self._options.timeout).submit_speculative, command)

    def read(self, query: Callable[[State_co], T]) -> T:
        return self._call(lambda replica: replica.read(query))

    def read_local(self, query: Callable[[State_co], T]) -> T:
        return self._call(lambda replica: replica.read_local(query))

    def read_after(self, cursor: Cursor, query: Callable[[State_co], T]) -> T:
        return self._call(lambda replica: replica.read_after(cursor, query))

    def cursor(self) -> Cursor:
        return self._thread().replica(self._options.timeout).cursor()

    def lease(self, name: str, task: Callable[[Lease], T], duration: float = LEASE_SECONDS) -> T:
        """Runs `task` on the calling thread. It must return soon after `Lease.is_held` turns false."""
        thread = self._thread()
        granted: Future[Lease] = Future()
        lost, ended = threading.Event(), asyncio.Event()

        async def hold(lease: _leases.Lease) -> None:
            granted.set_result(Lease(lease, lost))
            try:
                await ended.wait()
            except asyncio.CancelledError:
                lost.set()
                # A replica that is closing must see that the task still runs, but not wait for it for ever.
                with suppress(TimeoutError):
                    await asyncio.wait_for(ended.wait(), DETACH_SECONDS)

        holding: Future[Any] = thread.schedule(thread.replica(timeout=None).lease(name, hold, duration))
        try:
            wait([granted, holding], return_when=FIRST_COMPLETED)
            if not granted.done():
                holding.result()
            result = task(granted.result())
        except BaseException:
            holding.cancel()
            raise
        finally:
            with suppress(Stopped):
                thread.call_soon(ended.set)
        holding.result()
        return result

    def is_ready(self) -> bool:
        """It never waits. Like any call, it makes the replica start in this process."""
        try:
            return self._thread().is_ready()
        except Stopped:
            return False

    def status(self) -> StatusResponse:
        return self._call(lambda replica: replica.status())

    def stopped(self) -> Stopped:
        try:
            return self._thread().join()
        except Stopped as error:
            return error

    def close(self) -> None:
        """Stops the replica in this process only, as its exit would. A child can still start its own."""
        process = self._process()
        with process.lock:
            process.is_closed = True
        if process.thread:
            process.thread.close()

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.close()

    def _process(self) -> _Process:
        # `setdefault` is atomic, so threads that race here get the same one.
        return self._processes.get(_process_key) or self._processes.setdefault(_process_key, _Process())

    def _thread(self) -> ReplicaThread[State_co]:
        process = self._process()
        with process.lock:
            if not process.thread:
                if process.is_closed:
                    raise Stopped("it was closed")
                process.thread = ReplicaThread(self._make_state, self._options)
            return process.thread

    def _call(self, call: Callable[[_replica.Replica[State_co]], Coroutine[Any, Any, T]]) -> T:
        thread = self._thread()
        return thread.schedule(call(thread.replica(self._options.timeout))).result()
