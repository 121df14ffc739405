"""Carries out the sidecar's steps, in order. log.proto says what each of them means."""

import asyncio
import time
from itertools import repeat

from . import _log_pb2 as pb
from . import _snapshot
from ._app import Cursor, Entry, Tick
from ._error import Failed, Stopped
from ._machine import Crashed, reaches, time_of
from ._shared import Shared, stopped_by
from ._sidecar import Backoff, decode, decode_failure, encode, log

# A response that takes longer than this pauses, so that a `Progress` gets out and the app is not taken
# for frozen.
PROGRESS_SECONDS = 1
PAUSE_SECONDS = 0.002

# What the sidecar keeps of a crash's message.
MAX_CRASH_BYTES = 256


class Steps:
    def __init__(self, shared: Shared) -> None:
        self._shared, self._machine = shared, shared.machine
        self.upload: asyncio.Task[None] | None = None
        # The deadline as this stream knows it.
        self._deadline_micros = 0
        self._is_first_response = True
        self._progress_at = 0.0
        self._reported_at = time.monotonic()

    def start_stream(self) -> None:
        self._shared.replies.clear()
        self._is_first_response = True
        self._follow()

    async def carry_out(self, response: pb.AttachResponse) -> None:
        """If the app raises, no reader gets to see what is left of the state."""
        shared, machine = self._shared, self._machine
        self._progress_at = time.monotonic() + PROGRESS_SECONDS
        try:
            if self._is_first_response:
                self._is_first_response = False
                self._check_storage()
            for step in response.steps:
                await self._step(step)
            # The sidecar's own request for a report may be behind a long backlog.
            is_overdue = time.monotonic() - self._reported_at >= PROGRESS_SECONDS
            if is_overdue or machine.deadline_micros() != self._deadline_micros:
                self._progress()
        except Crashed as crash:
            self._crash(crash)
        except Stopped as error:
            shared.stop(error)
        except Exception as cause:
            place = "in restore" if machine.away else f"at position {machine.applied.position}"
            shared.stop(stopped_by(cause, f"the app raised {cause!r} {place}"))
        shared.notify()

    async def _step(self, step: pb.Step) -> None:
        shared, machine = self._shared, self._machine
        match step.WhichOneof("step"):
            case "apply":
                await self._apply(step.apply)
            case "tick":
                tick = step.tick
                machine.expect(tick.cursor.position)
                timestamp = time_of(tick.timestamp_micros)
                machine.tick(Tick(decode(tick.cursor), timestamp, tick.speculative, tick.version or 1))
            case "migrate":
                rise = step.migrate
                machine.expect(rise.cursor.position)
                timestamp = time_of(rise.timestamp_micros)
                machine.migrate(decode(rise.cursor), timestamp, rise.previous, rise.version)
            case "blank":
                machine.expect(step.blank.cursor.position)
                machine.pass_blank(decode(step.blank.cursor))
            case "done":
                shared.commands.done(step.done.through)
            case "failed":
                shared.commands.failed(step.failed.number, decode_failure(step.failed.failure))
            case "read_ready":
                shared.reads.serve(step.read_ready.through)
            case "ready":
                machine.ready = True
            case "report":
                self._progress(step.report.id, machine.state.state_hash() if step.report.with_hash else None)
            case "remember":
                shared.hello.memo = step.remember.memo
            case "flush":
                machine.state.flush()
            case "save":
                self._save()
            case "restore":
                await self._restore()
                self._follow()
            case "granted":
                shared.leases.granted(step.granted)
            case "checkpoint":
                machine.checkpoint()
            case "commit":
                machine.commit(decode(step.commit.cursor))
            case "rollback":
                log.info("rolling back what follows position %d", machine.committed.position)
                if not machine.roll_back():
                    await self._restore()
                self._follow()
        if time.monotonic() >= self._progress_at:
            await self._pause()

    async def _apply(self, batch: pb.Apply) -> None:
        apply, keep_output = self._machine.apply, self._shared.commands.applied
        epoch, position, branch = decode(batch.cursor)
        timestamp, speculative, version = (
            time_of(batch.timestamp_micros),
            batch.speculative,
            batch.version or 1,
        )
        self._machine.expect(position)
        for command, number in zip(batch.commands, batch.numbers or repeat(0), strict=False):
            output = apply(Entry(Cursor(epoch, position, branch), command, timestamp, speculative, version))
            if number:
                keep_output(number, output, speculative)
            position += 1
            if time.monotonic() >= self._progress_at:
                await self._pause()

    def _crash(self, crash: Crashed) -> None:
        error = stopped_by(crash.cause, str(crash))
        if crash.speculative:
            self._shared.stop(error)
            return
        self._machine.take_away()
        self._shared.crash = error
        text = repr(crash.cause).encode(errors="backslashreplace")[:MAX_CRASH_BYTES].decode(errors="ignore")
        self._reply(pb.AttachRequest(crash=pb.Crash(position=crash.position, message=text)))

    async def _pause(self) -> None:
        self._progress()
        self._shared.notify()
        await asyncio.sleep(PAUSE_SECONDS)
        self._shared.raise_if_stopped()
        self._progress_at = time.monotonic() + PROGRESS_SECONDS

    def _check_storage(self) -> None:
        """The storage is this replica's only from now on. Its last user may have written until just now."""
        storage, machine = self._shared.hello.storage, self._machine
        if storage and not reaches(machine.committed, machine.durable()):
            raise Stopped(f"another process has applied the log to the storage {storage!r} meanwhile")

    def _save(self) -> None:
        if self.upload and not self.upload.done():
            return
        try:
            frozen = self._machine.state.snapshot()
        except Exception:
            log.exception("the app could not take a snapshot")
        else:
            saving = _snapshot.save(self._shared.sidecar, self._machine.committed, frozen)
            self.upload = asyncio.create_task(saving)

    async def _restore(self) -> None:
        shared, machine = self._shared, self._machine
        machine.take_away()
        shared.commands.drop_outputs()
        backoff = Backoff(shared.sidecar)
        while machine.away:
            try:
                machine.restored(await _snapshot.load(shared.sidecar, machine.state.restore))
            except Failed as failure:
                await backoff.pause(failure)
            shared.raise_if_stopped()
        log.info("restored the state at position %d", machine.applied.position)
        self._progress_at = time.monotonic() + PROGRESS_SECONDS

    def _follow(self) -> None:
        machine = self._machine
        self._deadline_micros = 0
        follow = pb.Follow(applied=encode(machine.applied), committed=encode(machine.committed))
        self._reply(pb.AttachRequest(follow=follow))

    def _progress(self, report: int = 0, state_hash: bytes | None = None) -> None:
        machine = self._machine
        self._deadline_micros = machine.deadline_micros()
        progress = pb.Progress(
            report=report,
            committed=encode(machine.committed),
            durable=encode(machine.durable()),
            state_hash=state_hash,
            deadline_micros=self._deadline_micros,
        )
        self._reported_at = time.monotonic()
        self._reply(pb.AttachRequest(progress=progress))

    def _reply(self, request: pb.AttachRequest) -> None:
        self._shared.replies.append(request)
        self._shared.send_due.set()
