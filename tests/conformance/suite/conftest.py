"""The suite's options and fixtures. After a failure it prints the end of every log."""

import pytest

from .group import Group, Launcher

FAILED = pytest.StashKey[bool]()


def pytest_addoption(parser):
    parser.addoption("--app", action="append", help="one word of the app's command; may be repeated")
    parser.addoption("--app-dir", help="the folder in which the app runs")


def pytest_sessionstart(session):
    if not session.config.getoption("app"):
        raise pytest.UsageError("name the app: tests/conformance/run [PYTEST-ARG...] -- APP-COMMAND...")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    item.stash[FAILED] = item.stash.get(FAILED, False) or report.failed
    return report


def print_logs(scratch):
    for log in sorted(scratch.glob("**/*.log")):
        if lines := log.read_text(errors="replace").splitlines():
            print(f"--- {log}", *lines[-12:], sep="\n")


@pytest.fixture
async def launcher(request, tmp_path):
    """Starts apps that have no group."""
    launcher = Launcher(request.config, tmp_path)
    yield launcher
    await launcher.kill_all()


@pytest.fixture
async def new_group(request, tmp_path):
    """Starts a group with these arguments of `frappe dev`, for this test alone."""
    groups = []

    async def start(*arguments):
        groups.append(Group(request.config, tmp_path, arguments))
        return await groups[-1].formed()

    yield start
    for group in groups:
        await group.stop()
        print_logs(group.scratch)


@pytest.fixture(scope="module")
async def shared():
    """Holds the group that the tests of one file share, once there is one."""
    groups = []
    yield groups
    for group in groups:
        await group.stop()


@pytest.fixture
async def group(request, shared, tmp_path_factory):
    """The file's group, with its GROUP as the arguments. It holds what earlier tests have written."""
    if not shared:
        arguments = getattr(request.module, "GROUP", ())
        shared.append(Group(request.config, tmp_path_factory.mktemp("shared"), arguments))
    yield await shared[0].formed()
    if request.node.stash[FAILED]:
        # One failure must not cause the next.
        broken = shared.pop()
        await broken.stop()
        print_logs(broken.scratch)
    else:
        await shared[0].tidy()
