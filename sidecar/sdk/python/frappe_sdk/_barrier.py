"""Shares one `ReadBarrier` call among all waiting readers.

Calls are numbered rounds, one at a time. A reader may use any round that *starts* after it arrived; the
one in flight could be older than a write that the reader has already seen.
"""

import asyncio

from grpc import aio

from . import _log_pb2 as pb
from ._app import Cursor
from ._error import Failed
from ._shared import Shared
from ._sidecar import Backoff, decode, failure_of_call, passes


class Barriers:
    def __init__(self, shared: Shared) -> None:
        self._shared = shared
        self._started = self._wanted = self._finished = 0
        self._answer: Cursor | Failed = Cursor()
        self._wake = asyncio.Event()

    async def next(self) -> Cursor:
        """A cursor at or after all that was committed before this call."""
        self._wanted = wanted = self._started + 1
        self._wake.set()
        await self._shared.until(lambda: self._finished >= wanted)
        if isinstance(self._answer, Failed):
            raise self._answer
        return self._answer

    async def run(self) -> None:
        backoff = Backoff()
        while True:
            while self._wanted <= self._finished:
                self._wake.clear()
                await self._wake.wait()
            self._started += 1
            try:
                self._answer = decode(
                    (await self._shared.client.read_barrier(pb.ReadBarrierRequest())).cursor
                )
            except aio.AioRpcError as error:
                failure = failure_of_call(error)
                if passes(failure):
                    await backoff.pause()
                    continue
                self._answer = failure
            self._finished, backoff.failures = self._started, 0
            self._shared.notify()
