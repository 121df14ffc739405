from contextlib import AsyncExitStack

import pytest
from frappe_sdk import Options, Replica

from harness import PATIENCE, Dev, within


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
    for log in sorted(tmp_path.glob("**/*.log")):
        print(f"--- {log}", *log.read_text(errors="replace").splitlines()[-12:], sep="\n")


@pytest.fixture
async def start():
    """Starts a replica on a member, and closes it after the test."""
    async with AsyncExitStack() as stack:

        async def start(state, member, **options):
            options = Options(**{"endpoint": member["endpoint"], "timeout": PATIENCE} | options)
            return await stack.enter_async_context(await within(Replica.start(state, options)))

        yield start
