"""Runs an asyncio replica on a thread of its own, and keeps it out of the process's children.

A forked child has a copy of the replica but not its thread, and that copy may be halfway through any
step. So the child never uses it, and never frees it either: its finalizers would close a database or write
to a connection that the parent is using.
"""

import asyncio
import atexit
import os
import selectors
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from typing import Any, Generic, TypeVar

from ._error import Stopped, Timeout
from ._inbox import Inbox
from ._options import Options
from ._replica import Replica, State, overrides, start
from ._shared import stopped_by

T = TypeVar("T")

_running: set["ReplicaThread[Any]"] = set()
_inherited: list["ReplicaThread[Any]"] = []


class ReplicaThread(Generic[State]):
    def __init__(self, make_state: Callable[[], State], options: Options) -> None:
        # Unlike epoll, poll keeps nothing in the kernel that a child would share.
        self._selector = selectors.PollSelector()
        self._loop = asyncio.SelectorEventLoop(self._selector)
        # This is `None` if the replica could not start.
        self._started: Future[Replica[State] | None] = Future()
        # Calls are accepted until `_stopped` is set, and each that was accepted is answered.
        self._lock = threading.Lock()
        self._stopped: Stopped | None = None
        self._is_closing = False
        self.inbox = Inbox(self.call_soon)
        self._serving = self._loop.create_task(self._serve(make_state, options))
        self._thread = threading.Thread(target=self._run, name="frappe-replica", daemon=True)
        _running.add(self)
        self._thread.start()

    def replica(self, timeout: float | None) -> Replica[State]:
        """Waits until it has started."""
        self._check_thread()
        try:
            replica = self._started.result(None if timeout is None else min(timeout, threading.TIMEOUT_MAX))
        except TimeoutError:
            raise Timeout from None
        if replica is None:
            raise self._error()
        return replica

    def is_ready(self) -> bool:
        replica = self._started.result() if self._started.done() else None
        return replica is not None and replica.is_ready()

    def schedule(self, call: Coroutine[Any, Any, T]) -> Future[T]:
        with self._lock:
            if not self._stopped:
                return asyncio.run_coroutine_threadsafe(call, self._loop)
        call.close()
        raise self._error()

    def call_soon(self, callback: Callable[[], object]) -> None:
        with self._lock:
            if self._stopped:
                raise self._error()
            self._loop.call_soon_threadsafe(callback)

    def join(self) -> Stopped:
        self._check_thread()
        self._thread.join()
        return self._error()

    def close(self) -> None:
        self._check_thread()
        with suppress(Stopped):
            self.call_soon(self._cancel)
        self.join()

    def _cancel(self) -> None:
        # A second cancellation would cut the closing short.
        if not self._is_closing:
            self._is_closing = True
            self._serving.cancel()

    def _check_thread(self) -> None:
        if threading.current_thread() is self._thread:
            raise RuntimeError(
                "the state, a query or a callback must not call the replica: it would deadlock"
            )

    def _error(self) -> Stopped:
        """Each caller gets its own, since raising an exception changes it."""
        assert self._stopped
        error = Stopped(*self._stopped.args)
        error.__cause__ = self._stopped.__cause__
        return error

    def _run(self) -> None:
        stopped = Stopped("it was closed")
        try:
            stopped = self._loop.run_until_complete(self._serving)
        except asyncio.CancelledError:
            pass
        except BaseException as cause:
            stopped = stopped_by(cause, f"the app raised {cause!r}")
            self._cancel()
        with self._lock:
            self._stopped = stopped
        if not self._started.done():
            self._started.set_result(None)
        self._loop.run_until_complete(self._finish_calls())
        self._loop.close()
        _running.discard(self)

    async def _serve(self, make_state: Callable[[], State], options: Options) -> Stopped:
        with ExitStack() as cleanup:
            state = make_state()
            if hasattr(state, "close"):
                cleanup.callback(state.close)
            # Workers that run one app on one member use one storage, unless the state says otherwise.
            kind = f"{type(state).__module__}.{type(state).__qualname__}"
            try:
                replica = await start(state, options, kind if overrides(state, "durable") else "")
            except Stopped as error:
                return error
            async with replica:
                self._started.set_result(replica)
                stopped = await replica.stopped()
                self._is_closing = True
                return stopped

    async def _finish_calls(self) -> None:
        """The calls that are under way end by themselves, because the replica has stopped."""
        while calls := asyncio.all_tasks() - {asyncio.current_task()}:
            await asyncio.wait(calls)
        await self._loop.shutdown_asyncgens()

    def _disown(self) -> None:
        """In a child: lets go of the sockets, or the sidecar would not notice the death of the parent."""
        with open(os.devnull, "rb") as nothing:
            # Replacing a descriptor keeps its number taken, as the objects that know that number expect.
            for key in (self._selector.get_map() or {}).values():
                os.dup2(nothing.fileno(), key.fd, inheritable=False)


def _after_fork_in_child() -> None:
    while _running:
        _inherited.append(thread := _running.pop())
        thread._disown()


@atexit.register
def _close_all() -> None:
    for thread in list(_running):
        thread.close()


os.register_at_fork(after_in_child=_after_fork_in_child)
