import shutil
from contextlib import ExitStack, closing, suppress

import pytest

from harness import dev, eventually, require  # noqa: F401 (pytest finds the fixture here)
from wire import Client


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


@pytest.fixture
def need():
    """Returns the path of the first of these programs that is installed."""

    def need(*programs):
        path = next(filter(None, map(shutil.which, programs)), None)
        require(path, programs[0])
        return path

    return need
