"""What outlasts a stream, and what the replica's tasks share. All of it belongs to one event loop."""

import asyncio
import os
from collections import deque
from collections.abc import Callable

from . import _log_pb2 as pb
from ._app import StateMachine
from ._commands import Commands
from ._error import Error, Failed, Outcome, Stopped, Timeout
from ._leases import Leases
from ._machine import Machine
from ._options import Options
from ._reads import Reads
from ._sidecar import Sidecar
from ._versions import check_versions, migrated_versions

# The sidecar's limits.
MAX_SESSION_IDLE_SECONDS = 86_400
MAX_TIMEOUT_MILLIS = 2**32 - 1


class Shared:
    def __init__(self, state: StateMachine[object], options: Options, default_storage: str) -> None:
        if not 1 <= (idle := options.session_idle_seconds) <= MAX_SESSION_IDLE_SECONDS:
            raise Stopped(f"session_idle_seconds must be from 1 to {MAX_SESSION_IDLE_SECONDS}, not {idle}")
        check_versions(options.version, options.oldest_version)
        self.options = options
        self.sidecar = Sidecar(options.endpoint)
        self.hello = pb.Hello(
            client=os.urandom(16),
            speculative=options.speculative,
            version=options.version,
            oldest_version=options.oldest_version,
            migrations=migrated_versions(state, options.version),
            hash_every=options.hash_every,
            storage=state.storage_name() or default_storage,
            timeout_millis=int(min(max(options.timeout * 1000, 1), MAX_TIMEOUT_MILLIS)),
            session_idle_seconds=idle,
        )
        self.machine = Machine(state)
        self.commands = Commands(options.timeout, self.timeout_error)
        self.reads = Reads()
        self.leases = Leases()
        # What the steps have to tell the sidecar on this stream, in order.
        self.replies: deque[pb.AttachRequest] = deque()
        self.send_due = asyncio.Event()
        # Why the sidecar keeps refusing the stream, if it does.
        self.refusal: Failed | None = None
        # The app's crash. The replica stops with it once the sidecar has heard of it, since apps exit then.
        self.crash: Stopped | None = None
        self.stopped: asyncio.Future[Stopped] = asyncio.get_running_loop().create_future()
        # Steps have been carried out, or the replica has stopped.
        self._changed = asyncio.Event()

    def timeout_error(self) -> Error:
        return Failed(self.refusal.reason, Outcome.UNKNOWN, str(self.refusal)) if self.refusal else Timeout()

    def notify(self) -> None:
        self._changed.set()
        self._changed.clear()

    def stop(self, error: Stopped) -> None:
        if not self.stopped.done():
            error = self.crash or error
            self.stopped.set_result(error)
            self.commands.stop(error)
            self.leases.stop()
            self.send_due.set()
            self.notify()

    def raise_if_stopped(self) -> None:
        if self.stopped.done():
            # Raising the one exception again and again would grow its traceback without end.
            raise self.stopped.result().with_traceback(None)

    async def until(self, holds: Callable[[], object]) -> None:
        """Returns with `holds` true, and it stays so until the caller's next `await`."""
        self.raise_if_stopped()
        while not holds():
            await self._changed.wait()
            self.raise_if_stopped()


def stopped_by(cause: BaseException, message: str) -> Stopped:
    stopped = Stopped(message)
    stopped.__cause__ = cause
    return stopped
