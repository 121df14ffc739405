"""Carries snapshots between the app's blocking code and the sidecar's streams.

They travel a chunk at a time, so that none is ever whole in the SDK's memory.
"""

import asyncio
import io
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from grpc import aio

from . import _log_pb2 as pb
from ._app import Cursor, Frozen, Snapshot
from ._error import Failed, Reason
from ._sidecar import Client, decode, encode, log, receive, stream_ended

CHUNK_BYTES = 256 << 10


class _Download(io.RawIOBase):
    """The stream's data as a file, for a thread other than the event loop's."""

    def __init__(self, call: "aio.UnaryStreamCall[Any, pb.LoadSnapshotResponse]", length: int) -> None:
        self._call, self._missing = call, length
        self._loop = asyncio.get_running_loop()
        self._chunk = memoryview(b"")
        self._failure: Failed | None = None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._chunk and self._missing > 0:
            chunk = asyncio.run_coroutine_threadsafe(self._fetch(), self._loop).result()
            if chunk is None:
                raise OSError("the snapshot broke off")
            self._chunk = memoryview(chunk)
        count = min(len(buffer), len(self._chunk))
        buffer[:count], self._chunk = self._chunk[:count], self._chunk[count:]
        return count

    async def _fetch(self) -> bytes | None:
        try:
            response = None if self._failure else await receive(self._call)
        except Failed as failure:
            self._failure, response = failure, None
        if response is None:
            return None
        data = response.data
        self._missing -= len(data)
        return data

    async def finish(self) -> None:
        """Reads to the end even if the app did not, because that is where the sidecar may report damage."""
        while await self._fetch() is not None:
            pass
        if self._failure or self._missing:
            raise self._failure or stream_ended()


async def load(client: Client, restore: Callable[[Snapshot | None], None]) -> Cursor:
    """Restores the member's newest snapshot, or the empty state if it has none. Returns its cursor."""
    call = client.load_snapshot(pb.LoadSnapshotRequest())
    try:
        try:
            first = await receive(call)
        except Failed as failure:
            if failure.reason != Reason.NO_SNAPSHOT:
                raise
            await run_restore(restore, None)
            return Cursor()
        if first is None or not first.HasField("snapshot"):
            raise stream_ended()
        cursor, download = decode(first.snapshot.cursor), _Download(call, first.snapshot.length)
        try:
            await run_restore(restore, Snapshot(cursor, download), call.cancel)
        except Exception:
            # The app is not to blame if the snapshot broke off.
            await download.finish()
            raise
        await download.finish()
        return cursor
    finally:
        call.cancel()


async def run_restore(
    restore: Callable[[Snapshot | None], None], snapshot: Snapshot | None, abort: Callable[[], object] = bool
) -> None:
    """Even when cancelled, this ends only after the thread, so that a closed replica touches no state."""
    thread = asyncio.get_running_loop().run_in_executor(None, restore, snapshot)
    try:
        await asyncio.shield(thread)
    except asyncio.CancelledError:
        abort()
        await asyncio.gather(thread, return_exceptions=True)
        raise


async def save(client: Client, cursor: Cursor, frozen: Frozen) -> None:
    """Uploads a frozen state. After a failure the sidecar asks again, so it is only logged."""
    call, chunks, length = client.save_snapshot(), _cut(frozen), 0
    thread, loop = ThreadPoolExecutor(1, "frappe-snapshot"), asyncio.get_running_loop()
    try:
        # A write fails like this when the call has ended, and awaiting the call says why.
        with suppress(asyncio.InvalidStateError):
            await call.write(pb.SaveSnapshotRequest(cursor=encode(cursor)))
            while chunk := await loop.run_in_executor(thread, next, chunks, b""):
                await call.write(pb.SaveSnapshotRequest(data=chunk))
                length += len(chunk)
            await call.write(pb.SaveSnapshotRequest(length=length))
            await call.done_writing()
        await call
        log.debug("saved a snapshot at position %d", cursor.position)
    except aio.AioRpcError as error:
        log.warning("a snapshot was not saved: %s", error.details())
    except Exception:
        log.exception("cannot read the app's snapshot")
    finally:
        call.cancel()
        if hasattr(frozen, "close"):
            thread.submit(frozen.close)
        thread.shutdown(wait=False)


def _cut(frozen: Frozen) -> Iterator[bytes]:
    """Chunks of `CHUNK_BYTES`, and then the rest, if there is one."""
    if hasattr(frozen, "read"):
        while chunk := frozen.read(CHUNK_BYTES):
            yield chunk
        return
    gathered = bytearray()
    for piece in [frozen] if isinstance(frozen, bytes | bytearray) else frozen:
        rest = memoryview(piece)
        while len(gathered) + len(rest) >= CHUNK_BYTES:
            count = CHUNK_BYTES - len(gathered)
            yield bytes(gathered) + rest[:count]
            gathered, rest = bytearray(), rest[count:]
        gathered += rest
    if gathered:
        yield bytes(gathered)
