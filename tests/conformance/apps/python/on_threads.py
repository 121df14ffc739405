"""The conformance app on the SDK's blocking interface."""

import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial

from frappe_sdk import Error, LeaseLost, Options
from frappe_sdk.blocking import Lease, Replica

import lines
from lines import Request
from words import Counter, Words, make_words, stats


class Server:
    def __init__(self, replica: Replica[Words]) -> None:
        self._replica = replica
        self._releases: dict[str, threading.Event] = {}

    def take(self, request: Request) -> None:
        """What must keep the order of the lines happens here, and what waits gets a thread."""
        match request["op"]:
            case "execute":
                self._submit(request)
            case "lease":
                release = self._releases.setdefault(request["name"], threading.Event())
                _answer_later(
                    request, partial(self._lease, request["name"], request["millis"] / 1000, release)
                )
            case "release":
                if request["name"] in self._releases:
                    self._releases.pop(request["name"]).set()
                lines.answer(request, lambda: None)
            case _:
                _answer_later(request, partial(self._look, request))

    def _submit(self, request: Request) -> None:
        submit = self._replica.submit_speculative if request.get("speculative") else self._replica.submit
        try:
            result = submit(request["command"].encode())
        except Error as error:
            lines.refuse(request, error)
        else:
            result.add_done_callback(lambda _: lines.answer(request, result.result))

    def _look(self, request: Request) -> object:
        match request["op"]:
            case "read":
                return self._replica.read(Words.copy)
            case "read_local":
                return self._replica.read_local(Words.copy)
            case "read_after":
                return self._replica.read_after(lines.cursor_of(request), Words.copy)
            case "cursor":
                return lines.pair(self._replica.cursor())
            case "stats":
                return stats
        raise ValueError(f"there is no op {request['op']!r}")

    def _lease(self, name: str, duration: float, release: threading.Event) -> str:
        def act(lease: Lease) -> None:
            lines.announce("granted", name, lease.token)
            while lease.sleep(lines.ACTING_SECONDS) and not release.is_set():
                lines.announce("acting", name, lease.token)

        try:
            self._replica.lease(name, act, duration)
        except LeaseLost:
            return "lost"
        return "released"


def _answer_later(request: Request, result: Callable[[], object]) -> None:
    threading.Thread(target=lines.answer, args=(request, result), daemon=True).start()


def serve(options: Options) -> None:
    ended = threading.Event()
    with Replica(make_words, options) as replica:

        def end() -> None:
            ended.set()
            replica.close()

        lines.say({"event": "ready"})
        lines.listen(Server(replica).take, end)
        stopped = replica.stopped()
        if not ended.is_set():
            raise stopped


def bench(options: Options, seconds: float) -> float:
    with Replica(Counter, options) as replica:
        count, began = 0, time.monotonic()
        results = deque(replica.submit(lines.BENCH_COMMAND) for _ in range(lines.BENCH_IN_FLIGHT))
        while results:
            results.popleft().result()
            count += 1
            if time.monotonic() - began < seconds:
                results.append(replica.submit(lines.BENCH_COMMAND))
        return count / (time.monotonic() - began)
