"""What the suite and the app say to each other, whichever interface of the SDK the app is on."""

import json
import os
import sys
import threading
from collections.abc import Callable
from typing import Any

from frappe_sdk import Cursor, Error, Token

Request = dict[str, Any]

ACTING_SECONDS = 0.02

BENCH_IN_FLIGHT = 512
BENCH_COMMAND = bytes(100)

_output = threading.Lock()


def say(line: dict[str, Any]) -> None:
    # A daemon thread that is caught inside `sys.stdout` at exit would abort the process.
    rest = memoryview(json.dumps(line).encode() + b"\n")
    with _output:
        while rest:
            rest = rest[os.write(sys.stdout.fileno(), rest) :]


def answer(request: Request, result: Callable[[], object]) -> None:
    try:
        say({"id": request["id"], "ok": result()})
    except Exception as error:
        refuse(request, error)


def refuse(request: Request, error: Exception) -> None:
    outcome = error.outcome.name.lower() if isinstance(error, Error) else "not_committed"
    say({"id": request["id"], "error": str(error), "outcome": outcome})


def announce(event: str, name: str, token: Token) -> None:
    say({"event": event, "name": name, "token": pair(token)})


def pair(place: Cursor | Token) -> tuple[str, int]:
    return str(place[0]), place[1]


def cursor_of(request: Request) -> Cursor:
    epoch, position = request["cursor"]
    return Cursor(int(epoch), position)


def listen(on_request: Callable[[Request], object], on_end: Callable[[], object]) -> None:
    """Reads the requests on a thread that does not keep the process alive."""

    def read() -> None:
        # At exit, Python would wait for the lock of `sys.stdin`.
        with open(sys.stdin.fileno(), "rb", closefd=False) as lines:
            try:
                for line in lines:
                    on_request(json.loads(line))
            finally:
                on_end()

    threading.Thread(target=read, daemon=True).start()
