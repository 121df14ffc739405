"""Keeps the `Attach` stream open: it sends what is waiting, and hands what arrives to `Steps`."""

import asyncio

from . import _log_pb2 as pb
from ._error import Failed, Reason, Stopped
from ._shared import Shared, stopped_by
from ._sidecar import Backoff, Call, Unimplemented, stream_ended
from ._steps import Steps

# Detaching only tidies up, so it must not hold up an app that is stopping.
DETACH_SECONDS = 1
# The same holds for telling the sidecar of a crash.
CRASH_SECONDS = 1

# The reasons after which another stream would fare no better.
_FINAL = {
    Reason.INVALID_REQUEST: "the sidecar refuses the app",
    Reason.TOO_LARGE: "the sidecar refuses the app",
    Reason.APP_VERSION: "the sidecar refuses the app",
    Reason.BAD_CURSOR: "the app's state is not from this group's log",
    Reason.STORAGE_IN_USE: (
        "a durable state can have only one replica, so run one worker process, and close the replica before"
        " a fork that hands it on"
    ),
}


class Attachment:
    def __init__(self, shared: Shared) -> None:
        self._shared = shared
        self._steps = Steps(shared)
        self._backoff = Backoff(shared.sidecar)

    async def run(self) -> None:
        """Returns once the replica has stopped, and nothing of it is left running."""
        attaching = asyncio.create_task(self._keep_attached())
        try:
            await asyncio.shield(self._shared.stopped)
            await asyncio.wait([attaching], timeout=DETACH_SECONDS)
        finally:
            self._shared.stop(Stopped("it was cancelled"))
            tasks = [task for task in (attaching, self._steps.upload) if task]
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    async def _keep_attached(self) -> None:
        shared = self._shared
        try:
            while not shared.stopped.done():
                try:
                    await self._run_stream()
                except Failed as failure:
                    await self._recover(failure)
        except Exception as cause:
            shared.stop(stopped_by(cause, f"the SDK raised {cause!r}"))
        finally:
            shared.stop(Stopped("it was cancelled"))

    async def _recover(self, failure: Failed) -> None:
        shared = self._shared
        if isinstance(failure, Unimplemented):
            message = f"this SDK needs a sidecar image of 0.3.0 or later at {shared.sidecar.endpoint}"
            shared.stop(stopped_by(failure, message))
        elif failure.reason in _FINAL:
            shared.stop(stopped_by(failure, f"{_FINAL[failure.reason]}: {failure}"))
        elif not shared.stopped.done():
            shared.refusal = None if failure.reason in (Reason.UNSPECIFIED, Reason.UNAVAILABLE) else failure
            await self._backoff.pause(failure)

    async def _run_stream(self) -> None:
        shared = self._shared
        for part in self._steps, shared.commands, shared.leases:
            part.start_stream()
        async with shared.sidecar.call("Attach", pb.AttachRequest, pb.AttachResponse) as call:
            # This dials. The commands follow, so that one which never left is not in doubt.
            shared.hello.sent_through = shared.commands.sent_through
            first = shared.replies.popleft()
            first.hello.CopyFrom(shared.hello)
            shared.reads.ask_again()
            shared.leases.fill(first)
            await call.send(first)
            sending = asyncio.create_task(self._send(call))
            try:
                while (response := await call.receive()) is not None:
                    self._backoff.failures, shared.refusal = 0, None
                    if not shared.stopped.done():
                        await self._steps.carry_out(response)
                    if shared.crash:
                        await self._stop_at_end(call, shared.crash)
                        return
                    # The next response may be here already, and must not starve callers and the sender.
                    await asyncio.sleep(0)
            finally:
                sending.cancel()
        raise stream_ended()

    async def _stop_at_end(self, call: Call[pb.AttachResponse], crash: Stopped) -> None:
        """The sidecar ends the stream once it has noted the crash."""
        giving_up = asyncio.get_running_loop().call_later(CRASH_SECONDS, call.abort)
        try:
            while await call.receive() is not None:
                pass
        finally:
            giving_up.cancel()
            self._shared.stop(crash)

    async def _send(self, call: Call[pb.AttachResponse]) -> None:
        shared = self._shared
        try:
            while not shared.stopped.done():
                request = shared.replies.popleft() if shared.replies else pb.AttachRequest()
                if request.HasField("crash"):
                    await call.send(request)
                    return
                if request.HasField("follow"):
                    shared.reads.ask_again()
                for part in shared.commands, shared.reads, shared.leases:
                    part.fill(request)
                if request.ListFields():
                    await call.send(request)
                else:
                    shared.send_due.clear()
                    await shared.send_due.wait()
            # Detaching hands the leases on at once. That of a task which still runs must run out instead.
            if await shared.leases.tasks_end_within(DETACH_SECONDS / 2):
                await call.send(pb.AttachRequest(detach=True))
            else:
                call.abort()
        except Failed:
            # The receiver then fails too, and says why.
            call.abort()
