import shutil
import sys

import pytest

from groups import NUMBERS, Group
from harness import require


@pytest.fixture(scope="session", autouse=True)
def linux():
    require(sys.platform == "linux", "Linux")


@pytest.fixture(scope="session")
def shared_group(tmp_path_factory):
    group = Group(tmp_path_factory.mktemp("shared"))
    yield group
    group.stop()


@pytest.fixture
async def group(shared_group):
    """Three members with the default settings, which many tests share."""
    yield await shared_group.serving()
    shared_group.end_processes()
    # pytest shows this only if the test has failed.
    shared_group.print_logs()


@pytest.fixture
def name():
    """Of a database that no other test uses."""
    return f"test-{next(NUMBERS)}.db"


@pytest.fixture
def start(tmp_path_factory):
    """Starts a group for this test alone."""
    groups = []

    async def start(*args, **variables):
        groups.append(Group(tmp_path_factory.mktemp("own"), *args, **variables))
        return await groups[-1].serving()

    yield start
    for group in groups:
        group.stop()
        group.print_logs()


@pytest.fixture(scope="session")
def need():
    """Returns the path of a program."""

    def need(program):
        require(path := shutil.which(program), program)
        return path

    return need
