"""The guide's app in Python: it holds numbered seats for a while. docs/writing-an-app.md explains it."""

import asyncio
import json
import os
import re
import signal
from contextlib import closing, suppress
from datetime import datetime, timedelta
from functools import partial

from frappe_sdk import (
    Cursor,
    Entry,
    Error,
    Lease,
    LeaseLost,
    Options,
    Outcome,
    Replica,
    Snapshot,
    StateMachine,
    Tick,
)


class Seats(StateMachine[str]):
    def __init__(self) -> None:
        self.held_until: dict[int, datetime] = {}

    def apply(self, entry: Entry) -> str:
        if not re.fullmatch(rb"\d{1,4} \d{1,4}", entry.command):
            return "malformed"
        seat, seconds = map(int, entry.command.split())
        if seat in self.held_until:
            return "taken"
        self.held_until[seat] = entry.timestamp + timedelta(seconds=seconds)
        return "held"

    def snapshot(self) -> bytes:
        return json.dumps(self.held_until, default=datetime.isoformat).encode()

    def restore(self, snapshot: Snapshot | None) -> None:
        saved = json.load(snapshot) if snapshot else {}
        self.held_until = {int(seat): datetime.fromisoformat(until) for seat, until in saved.items()}

    def next_deadline(self) -> datetime | None:
        return min(self.held_until.values(), default=None)

    def tick(self, tick: Tick) -> None:
        self.held_until = {seat: until for seat, until in self.held_until.items() if until > tick.timestamp}


async def hold(replica: Replica[Seats], command: bytes) -> str:
    try:
        result = await replica.execute(command)
    except Error as error:
        return f"not held: {error}" if error.outcome is Outcome.NOT_COMMITTED else f"perhaps held: {error}"
    cursor = replica.cursor()
    return f"{result} {cursor.epoch} {cursor.position}"


async def count(replica: Replica[Seats], request: bytes) -> int:
    def query(seats: Seats) -> int:
        return len(seats.held_until)

    match request.split():
        case [b"read"]:
            return await replica.read(query)
        case [b"local"]:
            return await replica.read_local(query)
        case [b"after", epoch, position]:
            return await replica.read_after(Cursor(int(epoch), int(position)), query)
    raise ValueError("unknown request")


async def report(replica: Replica[Seats]) -> None:
    async def task(lease: Lease) -> None:
        while lease.is_held():
            print("reporting with token", lease.token.epoch, lease.token.number, flush=True)
            await asyncio.sleep(1)

    while True:
        try:
            await replica.lease("reporter", task, duration=3)
        except LeaseLost:
            print("lost the lease", flush=True)


async def answer(replica: Replica[Seats], request: bytes) -> str:
    if request.startswith(b"hold "):
        return await hold(replica, request.removeprefix(b"hold "))
    try:
        return str(await count(replica, request))
    except (Error, ValueError) as error:
        return f"failed: {error}"


async def serve(replica: Replica[Seats], reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with closing(writer), suppress(ConnectionError):
        async for line in reader:
            writer.write(f"{await answer(replica, line.strip())}\n".encode())
            await writer.drain()


async def listen(replica: Replica[Seats]) -> asyncio.Server:
    port = int(os.environ["PORT"])
    return await asyncio.start_server(partial(serve, replica), "127.0.0.1", port, limit=4 << 20)


async def main() -> None:
    async with await Replica.start(Seats(), Options(timeout=5)) as replica:
        stopped = asyncio.create_task(replica.stopped())
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stopped.cancel)
        server = await listen(replica)
        reporter = asyncio.create_task(report(replica))
        await asyncio.wait([stopped])
        server.close()
        reporter.cancel()
    if not stopped.cancelled():
        raise stopped.result()


if __name__ == "__main__":
    asyncio.run(main())
