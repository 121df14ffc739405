"""Follows the log and applies it.

The machine always knows its own cursor, so every upset has the same remedy: put the state at some
committed cursor if need be, and subscribe again from where it is.
"""

import asyncio
import time
from datetime import UTC

from . import _log_pb2 as pb
from . import _snapshot
from ._app import Cursor, Entry
from ._error import Failed, Reason, Stopped
from ._shared import Shared
from ._sidecar import Backoff, decode, encode, log, receive, stream_ended

# About every ten seconds, at the longest pause.
FAILURES_PER_WARNING = 32

# How long applying pauses for a report that is overdue, and how long it then goes on at least.
PAUSE_SECONDS = 0.005
SECONDS_BETWEEN_PAUSES = 0.25


class Follower:
    def __init__(self, shared: Shared) -> None:
        self._shared, self._machine, self._commands = shared, shared.machine, shared.commands
        self._backoff = Backoff()
        self._flushed = self._machine.committed
        self._snapshot_wanted = False
        self._upload: asyncio.Task[None] | None = None

    async def run(self) -> None:
        try:
            while True:
                try:
                    await (self._load_snapshot() if self._machine.away else self._follow())
                except Failed as failure:
                    if failure.reason == Reason.BAD_CURSOR:
                        raise Stopped(f"the app's state is not from this group's log: {failure}") from None
                    await self._wait(failure)
        finally:
            if self._upload:
                self._upload.cancel()

    async def _wait(self, failure: Failed) -> None:
        # A sidecar that is starting or restarting is back before the first warning.
        if self._backoff.failures % FAILURES_PER_WARNING == FAILURES_PER_WARNING // 4:
            log.warning("waiting for the sidecar at %s: %s", self._shared.options.endpoint, failure)
        await self._backoff.pause()

    async def _follow(self) -> None:
        """Runs one subscription."""
        machine = self._machine
        call = self._shared.client.subscribe(
            pb.SubscribeRequest(
                after=encode(machine.applied),
                speculative=self._shared.options.speculative,
                validated=None if machine.is_settled() else encode(machine.committed),
            )
        )
        try:
            while event := await receive(call):
                self._backoff.failures = 0
                if event.HasField("reset"):
                    self._take_away()
                    if event.reset.cursor.position > 0:
                        return
                    await _snapshot.run_restore(machine.state.restore, None)
                    self._restored(decode(event.reset.cursor))
                elif event.HasField("entries"):
                    await self._apply(event.entries)
                elif not self._handle(event):
                    return
            raise stream_ended()
        finally:
            call.cancel()

    async def _apply(self, batch: pb.Entries) -> None:
        shared, machine = self._shared, self._machine
        for sent in batch.entries:
            entry = Entry(decode(sent.cursor), sent.command, sent.timestamp.ToDatetime(UTC), sent.speculative)
            self._commands.applied(sent.tag, entry.cursor.position, entry.speculative, machine.apply(entry))
            if time.monotonic() >= shared.pause_at:
                self._publish()
                shared.pause_at = time.monotonic() + SECONDS_BETWEEN_PAUSES
                await asyncio.sleep(PAUSE_SECONDS)
        self._publish()

    def _handle(self, event: pb.SubscribeResponse) -> bool:
        """Returns whether the subscription can go on."""
        machine, goes_on = self._machine, True
        match event.WhichOneof("event"):
            case "caught_up":
                machine.caught_up(decode(event.caught_up.cursor))
                self._shared.report_due.set()
            case "speculation_caught_up":
                machine.caught_up(decode(event.speculation_caught_up.cursor))
                self._shared.report_due.set()
            case "snapshot_wanted":
                # A request that is repeated during an upload is answered by that upload.
                self._snapshot_wanted = not self._upload or self._upload.done()
            case "branch_opened":
                machine.branch_opened = True
            case "validated":
                machine.validate(decode(event.validated.cursor))
            case "invalidated":
                position = event.invalidated.cursor.position
                log.info("rolling back from position %d to %d", machine.applied.position, position)
                self._commands.rewind()
                if not machine.roll_back():
                    self._take_away()
                    return False
                goes_on = machine.applied.position == position
        self._publish()
        return goes_on

    def _publish(self) -> None:
        """Does what is due once the state has changed, before any other task sees it."""
        machine = self._machine
        self._commands.advance(machine.committed)
        if machine.hashes:
            self._shared.report_due.set()
        if machine.is_settled():
            if machine.committed != self._flushed:
                machine.state.flush()
                self._flushed = machine.committed
            if self._snapshot_wanted and machine.committed.position > 0:
                self._save()
        self._shared.notify()

    def _save(self) -> None:
        self._snapshot_wanted = False
        try:
            frozen = self._machine.state.snapshot()
        except Exception:
            log.exception("the app could not take a snapshot")
        else:
            self._upload = asyncio.create_task(
                _snapshot.save(self._shared.client, self._machine.committed, frozen)
            )

    def _take_away(self) -> None:
        """No reader may see the state while it is half restored."""
        self._commands.rewind()
        self._machine.take_away()
        self._shared.notify()

    async def _load_snapshot(self) -> None:
        self._restored(await _snapshot.load(self._shared.client, self._machine.state.restore))

    def _restored(self, at: Cursor) -> None:
        log.info("restored the state at position %d", at.position)
        self._machine.restored(at)
        self._flushed = at
        self._commands.advance(at)
        self._shared.notify()
