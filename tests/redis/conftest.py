import os
import shutil
from contextlib import ExitStack, closing, suppress

import pytest

from harness import Dev, eventually
from wire import Client


@pytest.fixture
def dev(tmp_path):
    """Starts a local group with the given arguments, and stops it after the test."""
    groups = []

    def start(*args):
        groups.append(Dev(tmp_path, args))
        return groups[-1]

    yield start
    for group in groups:
        group.stop()
    # pytest shows this only if the test has failed.
    for log in sorted(tmp_path.glob("group/**/*.log")):
        print(f"--- {log}", *log.read_text(errors="replace").splitlines()[-12:], sep="\n")


@pytest.fixture
def connect():
    """Connects to a member's app or to a Unix socket, once it listens, and disconnects after the test."""
    with ExitStack() as stack:

        async def connect(target):
            def attempt():
                with suppress(ConnectionRefusedError, FileNotFoundError):
                    return Client(target["appPort"] if isinstance(target, dict) else target)

            return stack.enter_context(closing(await eventually(f"{target} listens", attempt)))

        yield connect


def lacks(what):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"it needs {what}")


@pytest.fixture
def need():
    """Returns the path of the first of these programs that is installed."""

    def need(*programs):
        for path in filter(None, map(shutil.which, programs)):
            return path
        lacks(programs[0])

    return need
