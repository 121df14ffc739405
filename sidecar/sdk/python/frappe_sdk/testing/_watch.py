"""Notices when a state machine reads the wall clock or draws a random number.

Comparing replicas would miss a clock that is read in whole seconds, and a coin that falls the same way for
all of them. A profile function sees each call of a built-in function, under whatever name it was imported.
"""

import os
import random
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from types import FrameType
from typing import Any

from ._seen import CheckFailed

_CLOCK = "read the wall clock", "Use the timestamp of the entry, the tick or the migration"
_CHANCE = "drew a random number", "Draw it before you propose the command, and put it into the command"

# The generator behind the functions of `random`. One that the state seeds and keeps itself is fine.
_SHARED_GENERATOR = getattr(random.random, "__self__", None)


@contextmanager
def watching(place: str) -> Iterator[None]:
    # There is room for only one profile function, and a profiler's cannot be put back from Python.
    if sys.getprofile():
        yield
        return
    findings: list[str] = []

    def on_event(frame: FrameType, event: str, function: Any) -> None:
        if event == "c_call" and (fault := _fault_of(function)) and (caller := _app_frame(frame)):
            deed, advice = fault
            line = f"{caller.f_code.co_filename}:{caller.f_lineno}"
            findings.append(f"the app {deed} {place}\n  in {line}\n{advice}.")

    sys.setprofile(on_event)
    try:
        yield
    finally:
        sys.setprofile(None)
    if findings:
        raise CheckFailed(f"{findings[0]} If the state does not depend on it, pass watch_calls=False.")


def _fault_of(function: Any) -> tuple[str, str] | None:
    owner = getattr(function, "__self__", None)
    if function is time.time or function is time.time_ns:
        return _CLOCK
    if isinstance(owner, type) and issubclass(owner, date):
        return _CLOCK if function.__name__ in ("now", "utcnow", "today") else None
    return _CHANCE if function is os.urandom or owner is _SHARED_GENERATOR else None


def _app_frame(frame: FrameType | None) -> FrameType | None:
    """The innermost caller outside the standard library, unless the call is for a log line or an import."""
    found = None
    while frame and (module := frame.f_globals.get("__name__", "").partition(".")[0]) != "frappe_sdk":
        if module in ("logging", "importlib"):
            return None
        if not found and module not in sys.stdlib_module_names:
            found = frame
        frame = frame.f_back
    return found
