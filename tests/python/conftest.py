from contextlib import AsyncExitStack

import pytest
from frappe_sdk import Options, Replica

from harness import PATIENCE, dev, within  # noqa: F401 (pytest finds the fixture here)


@pytest.fixture
async def start():
    """Starts a replica on a member, and closes it after the test."""
    async with AsyncExitStack() as stack:

        async def start(state, member, **options):
            options = Options(**{"endpoint": member["endpoint"], "timeout": PATIENCE} | options)
            return await stack.enter_async_context(await within(Replica.start(state, options)))

        yield start
