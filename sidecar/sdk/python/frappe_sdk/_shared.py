"""What the replica's tasks and its handle share. All of it belongs to one event loop."""

import asyncio
import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from ._app import StateMachine
from ._commands import Commands
from ._error import Stopped
from ._machine import Machine
from ._sidecar import Client

# The sidecar's limit.
MAX_SESSION_IDLE_SECONDS = 86_400

# If no report has been made for this long, applying has kept the event loop too busy.
REPORT_OVERDUE_SECONDS = 2


@dataclass(frozen=True, kw_only=True)
class Options:
    endpoint: str = field(default_factory=lambda: os.environ.get("FRAPPE_ENDPOINT", "127.0.0.1:7070"))
    """The sidecar's HOST:PORT or unix:PATH."""
    version: int = 1
    """The app's version, for the status's `lowest_app_version`."""
    speculative: bool = False
    """Apply speculative entries too, and roll them back if their branch dies."""
    session_idle_seconds: int = 600
    """The replica's session expires after this long without a command, and is replaced well before that.

    An app that ends without `close` leaves one behind for as long, and a group has room for 4,096. It must
    be from 1 to 86,400.
    """
    timeout: float = 30
    """How many seconds a call waits for the sidecar and a quorum."""
    hash_every: int = 1024
    """The state is hashed at each multiple of this position, and when the log is at rest.

    Use the same number on every member; 0 means only at rest.
    """


class Shared:
    def __init__(self, state: StateMachine[object], options: Options) -> None:
        if not 1 <= (idle := options.session_idle_seconds) <= MAX_SESSION_IDLE_SECONDS:
            raise Stopped(f"session_idle_seconds must be from 1 to {MAX_SESSION_IDLE_SECONDS}, not {idle}")
        self.options = options
        # The machine has changed, a barrier or room has come, or the replica has stopped.
        self._changed = asyncio.Event()
        self.machine = Machine(state, options.hash_every)
        self.commands = Commands(on_room=self.notify)
        self.client = Client(options.endpoint)
        self.submitted = asyncio.Event()
        self.report_due = asyncio.Event()
        # When applying must pause, so that a report gets out and the app is not taken for frozen.
        self.pause_at = time.monotonic() + REPORT_OVERDUE_SECONDS
        self.stopped: asyncio.Future[Stopped] = asyncio.get_running_loop().create_future()

    def notify(self) -> None:
        self._changed.set()
        self._changed.clear()

    def stop(self, error: Stopped) -> None:
        if not self.stopped.done():
            self.stopped.set_result(error)
            self.commands.stop(error)
            self.notify()

    async def until(self, holds: Callable[[], bool]) -> None:
        """Returns with `holds` true, and it stays so until the caller's next `await`."""
        while not self.stopped.done():
            if holds():
                return
            await self._changed.wait()
        # Raising the one exception again and again would grow its traceback without end.
        raise self.stopped.result().with_traceback(None)
