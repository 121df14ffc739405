import asyncio
import os
from contextlib import AsyncExitStack, suppress
from pathlib import Path

import aiohttp
import pytest
from frappe_sdk import Options, Replica

from harness import PATIENCE, dev, within  # noqa: F401 (pytest finds the fixture here)
from scripted import ScriptedSidecar, step


@pytest.fixture
async def start():
    """Starts a replica on a member, and closes it after the test."""
    async with AsyncExitStack() as stack:

        async def start(state, member, **options):
            options = Options(**{"endpoint": member["endpoint"], "timeout": PATIENCE} | options)
            return await stack.enter_async_context(await within(Replica.start(state, options)))

        yield start


@pytest.fixture
def released():
    """The last release's source tree. Without it the test is skipped, which in CI is a failure."""
    source = os.environ.get("FRAPPE_RELEASED_SOURCE")
    if not source:
        assert "CI" not in os.environ, "FRAPPE_RELEASED_SOURCE is not set"
        pytest.skip("this test needs FRAPPE_RELEASED_SOURCE=$(tests/released source)")
    return Path(source)


@pytest.fixture
async def http():
    """Sends a request to a member. The status is 0 if no answer came."""
    async with aiohttp.ClientSession() as session:

        async def request(member, path, body=None, seconds=40):
            url = f"http://127.0.0.1:{member['appPort']}{path}"
            payload = {"data": body} if isinstance(body, bytes) else {"json": body}
            with suppress(aiohttp.ClientError, TimeoutError):
                async with (
                    asyncio.timeout(seconds),
                    session.request("GET" if body is None else "PUT", url, **payload) as response,
                ):
                    return response.status, await response.json()
            return 0, None

        yield request


@pytest.fixture
async def sidecar(tmp_path):
    sidecar = ScriptedSidecar(tmp_path / "s")
    await sidecar.serve()
    yield sidecar
    await sidecar.server.stop(None)


@pytest.fixture
async def attach(sidecar):
    """Starts a replica, and returns it with the sidecar's end of its stream."""
    async with AsyncExitStack() as stack:

        async def attach(state, **options):
            starting = sidecar.begin(state, **options)
            stream = await sidecar.accept()
            stream.send(step("ready"))
            return await stack.enter_async_context(await within(starting)), stream

        yield attach
