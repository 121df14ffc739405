"""Hands commands from any thread to the replica's event loop, in order.

A thread that waited for the loop to take each command would send them one to a request. So it leaves the
command here and goes on, and the loop is woken once for all that have gathered.
"""

import asyncio
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from functools import partial
from typing import Any, TypeAlias

from ._commands import OVERHEAD_BYTES, check_command
from ._error import Error

Submit: TypeAlias = Callable[[bytes], Awaitable[asyncio.Future[Any]]]

# How much may wait here for the loop, or for room in the replica's queue. Beyond it, the thread waits.
MAX_INBOX_BYTES = 1 << 20


class Inbox:
    def __init__(self, call_soon: Callable[[Callable[[], object]], None]) -> None:
        self._call_soon = call_soon
        self._room = threading.Condition()
        self._gathered: list[tuple[Submit, bytes, Future[Any]]] = []
        self._bytes = 0

    def put(self, submit: Submit, command: bytes) -> Future[Any]:
        check_command(command)
        result: Future[Any] = Future()
        # A command cannot be withdrawn, and a future that is running cannot be cancelled.
        result.set_running_or_notify_cancel()
        with self._room:
            while self._bytes >= MAX_INBOX_BYTES:
                self._room.wait()
            if not self._gathered:
                self._call_soon(self._take)
            self._gathered.append((submit, command, result))
            self._bytes += len(command) + OVERHEAD_BYTES
        return result

    def _take(self) -> None:
        with self._room:
            gathered, self._gathered = self._gathered, []
        # Tasks begin in the order in which they are made. One that waits is kept alive by its timeout.
        for submit, command, result in gathered:
            asyncio.create_task(self._forward(submit, command, result))  # noqa: RUF006

    async def _forward(self, submit: Submit, command: bytes, result: Future[Any]) -> None:
        try:
            (await submit(command)).add_done_callback(partial(_copy, result))
        except Error as error:
            result.set_exception(error)
        with self._room:
            self._bytes -= len(command) + OVERHEAD_BYTES
            self._room.notify_all()


def _copy(result: Future[Any], done: asyncio.Future[Any]) -> None:
    if error := done.exception():
        result.set_exception(error)
    else:
        result.set_result(done.result())
