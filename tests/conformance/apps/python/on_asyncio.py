"""The conformance app on the SDK's asyncio interface."""

import asyncio
import time
from collections import deque

from frappe_sdk import Lease, LeaseLost, Options, Replica

import lines
from lines import Request
from words import Counter, Words, make_words, stats


class Server:
    def __init__(self, replica: Replica[Words]) -> None:
        self._replica = replica
        self._releases: dict[str, asyncio.Event] = {}
        self._tasks: set[asyncio.Task[object]] = set()

    def take(self, request: Request) -> None:
        """Tasks begin in the order in which they are made, so commands keep the order of their lines."""
        task = asyncio.create_task(self._serve(request))
        self._tasks.add(task)
        task.add_done_callback(lambda _: self._answer(request, task))

    def _answer(self, request: Request, task: asyncio.Task[object]) -> None:
        self._tasks.remove(task)
        if not task.cancelled():
            lines.answer(request, task.result)

    async def _serve(self, request: Request) -> object:
        replica = self._replica
        match request["op"]:
            case "execute":
                submit = replica.submit_speculative if request.get("speculative") else replica.submit
                return await (await submit(request["command"].encode()))
            case "read":
                return await replica.read(Words.copy)
            case "read_local":
                return await replica.read_local(Words.copy)
            case "read_after":
                return await replica.read_after(lines.cursor_of(request), Words.copy)
            case "cursor":
                return lines.pair(replica.cursor())
            case "stats":
                return stats
            case "lease":
                return await self._lease(request["name"], request["millis"] / 1000)
            case "release":
                if release := self._releases.pop(request["name"], None):
                    release.set()
                return None
        raise ValueError(f"there is no op {request['op']!r}")

    async def _lease(self, name: str, duration: float) -> str:
        release = self._releases.setdefault(name, asyncio.Event())

        async def act(lease: Lease) -> None:
            lines.announce("granted", name, lease.token)
            while lease.is_held() and not release.is_set():
                lines.announce("acting", name, lease.token)
                await asyncio.sleep(lines.ACTING_SECONDS)

        try:
            await self._replica.lease(name, act, duration)
        except LeaseLost:
            return "lost"
        return "released"


async def serve(options: Options) -> None:
    loop, ended = asyncio.get_running_loop(), asyncio.Event()
    async with await Replica.start(make_words(), options) as replica:
        server = Server(replica)
        lines.say({"event": "ready"})
        lines.listen(
            lambda request: loop.call_soon_threadsafe(server.take, request),
            lambda: loop.call_soon_threadsafe(ended.set),
        )
        stopped = asyncio.create_task(replica.stopped())
        await asyncio.wait([stopped, asyncio.create_task(ended.wait())], return_when=asyncio.FIRST_COMPLETED)
        if stopped.done():
            raise stopped.result()


async def bench(options: Options, seconds: float) -> float:
    async with await Replica.start(Counter(), options) as replica:
        count, began = 0, time.monotonic()
        results = deque([await replica.submit(lines.BENCH_COMMAND) for _ in range(lines.BENCH_IN_FLIGHT)])
        while results:
            await results.popleft()
            count += 1
            if time.monotonic() - began < seconds:
                results.append(await replica.submit(lines.BENCH_COMMAND))
        return count / (time.monotonic() - began)
