"""Carries snapshots between the app's blocking code and the sidecar's streams.

They travel a chunk at a time, so that none is ever whole in the SDK's memory.
"""

import asyncio
import io
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from . import _log_pb2 as pb
from ._app import Cursor, Frozen, Snapshot
from ._error import Failed, Reason
from ._sidecar import Call, Sidecar, decode, encode, log, stream_ended

CHUNK_BYTES = 256 << 10


class _Download(io.RawIOBase):
    """The stream's data as a file, for a thread other than the event loop's."""

    def __init__(self, call: Call[pb.LoadSnapshotResponse], length: int) -> None:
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
            response = None if self._failure else await self._call.receive()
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


async def load(sidecar: Sidecar, restore: Callable[[Snapshot | None], None]) -> Cursor:
    """Restores the member's newest snapshot, or the empty state if it has none. Returns its cursor."""
    async with sidecar.call("LoadSnapshot", pb.LoadSnapshotRequest, pb.LoadSnapshotResponse) as call:
        try:
            await call.send(pb.LoadSnapshotRequest(), end=True)
            first = await call.receive()
        except Failed as failure:
            if failure.reason != Reason.NO_SNAPSHOT:
                raise
            await _run_restore(restore, None, call.abort)
            return Cursor()
        if first is None or not first.HasField("snapshot"):
            raise stream_ended()
        cursor, download = decode(first.snapshot.cursor), _Download(call, first.snapshot.length)
        try:
            await _run_restore(restore, Snapshot(cursor, download), call.abort)
        except Exception:
            # The app is not to blame if the snapshot broke off.
            await download.finish()
            raise
        await download.finish()
        return cursor


async def _run_restore(
    restore: Callable[[Snapshot | None], None], snapshot: Snapshot | None, abort: Callable[[], object]
) -> None:
    """Even when cancelled, this ends only after the thread, so that a closed replica touches no state."""
    thread = asyncio.get_running_loop().run_in_executor(None, restore, snapshot)
    try:
        await asyncio.shield(thread)
    except asyncio.CancelledError:
        abort()
        await asyncio.gather(thread, return_exceptions=True)
        raise


async def save(sidecar: Sidecar, cursor: Cursor, frozen: Frozen) -> None:
    """Uploads a frozen state. After a failure the sidecar asks again, so it is only logged."""
    chunks, length = cut(frozen), 0
    thread, loop = ThreadPoolExecutor(1, "frappe-snapshot"), asyncio.get_running_loop()
    try:
        async with sidecar.call("SaveSnapshot", pb.SaveSnapshotRequest, pb.SaveSnapshotResponse) as call:
            await call.send(pb.SaveSnapshotRequest(cursor=encode(cursor)))
            while chunk := await loop.run_in_executor(thread, next, chunks, b""):
                await call.send(pb.SaveSnapshotRequest(data=chunk))
                length += len(chunk)
            await call.send(pb.SaveSnapshotRequest(length=length), end=True)
            await call.receive()
        log.debug("saved a snapshot at position %d", cursor.position)
    except Failed as failure:
        log.warning("a snapshot was not saved: %s", failure)
    except Exception:
        log.exception("cannot read the app's snapshot")
    finally:
        if hasattr(frozen, "close"):
            thread.submit(frozen.close)
        thread.shutdown(wait=False)


def cut(frozen: Frozen) -> Iterator[bytes]:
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
