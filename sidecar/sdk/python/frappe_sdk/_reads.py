"""The linearizable reads that wait for the sidecar. No I/O.

A read runs at the very step that allows it, because the next step may make the state speculative.
"""

from collections import OrderedDict
from collections.abc import Callable

from . import _log_pb2 as pb


class Reads:
    def __init__(self) -> None:
        self._waiting: OrderedDict[int, Callable[[], None]] = OrderedDict()
        self._last = self._asked = 0

    def add(self, serve: Callable[[], None]) -> int:
        self._last += 1
        self._waiting[self._last] = serve
        return self._last

    def forget(self, number: int) -> None:
        self._waiting.pop(number, None)

    def ask_again(self) -> None:
        """After each `follow`, the sidecar has forgotten what was asked."""
        self._asked = 0

    def fill(self, request: pb.AttachRequest) -> None:
        if self._waiting and self._asked < self._last:
            request.read = self._asked = self._last

    def serve(self, through: int) -> None:
        while self._waiting and next(iter(self._waiting)) <= through:
            _, serve = self._waiting.popitem(last=False)
            serve()
