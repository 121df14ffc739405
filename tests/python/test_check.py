"""`frappe check` passes the examples in Python, Go and TypeScript, and finds faults through their SDKs."""

import asyncio
import json
import shlex
import shutil
import subprocess
import sys

import pytest

from harness import FRAPPE, NO_APP, PATIENCE, REPOSITORY, eventually, require
from test_guide import build

LEDGER = [sys.executable, REPOSITORY / "examples/ledger/server.py"]
OLD_LEDGER = [sys.executable, REPOSITORY / "tests/python/ledger_v1/server.py"]

PAYMENTS = [
    {"open": "ann", "balance": 100},
    {"open": "bob", "balance": 0},
    {"transfer": "paid", "from": "ann", "to": "bob", "amount": 70},
    {"transfer": "refused", "from": "ann", "to": "bob", "amount": 70},
    "nonsense",
]

# The order of a set of strings differs between processes of Python, and never within one.
FAULTY = """
import asyncio
from frappe_sdk import Replica, StateMachine

class Letters(StateMachine):
    text = b""

    def apply(self, entry):
        if entry.command == b"shuffle":
            self.text += "".join(set("abcdefghijklmnopqrstuvwxyz")).encode()
        self.text += b"%d" % (1 // len(entry.command.strip(b"0")))

    def snapshot(self):
        return self.text

    def restore(self, snapshot):
        self.text = snapshot.read() if snapshot else b""

async def main():
    raise await (await Replica.start(Letters())).stopped()

asyncio.run(main())
"""


async def start_group(dev, app):
    group = dev("--replicas", "1", "--", *app)
    await group.members()
    return group


async def propose(group, *commands):
    for command in commands:
        await group.run("propose", "--text", command if isinstance(command, str) else json.dumps(command))


async def until_logged(group, kind):
    async def attempt():
        return f"\t\t{kind}\n" in await group.run("log")

    await eventually(f"the log has a {kind}", attempt)


async def check(group, app, *flags, code=0):
    """Returns the report."""
    done = await asyncio.to_thread(
        subprocess.run,
        [FRAPPE, "check", "--dir", group.dir, "--restores", "4", *flags, "--", *app],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=3 * PATIENCE,
    )
    assert done.returncode == code, done.stderr + done.stdout
    return done.stdout


async def test_the_ledger_passes_from_its_migration_on_and_from_a_snapshot(dev):
    group = await start_group(dev, LEDGER)
    await until_logged(group, "migration")
    await propose(group, *PAYMENTS)
    report = await check(group, LEDGER)
    assert "positions 1 to 6\n" in report and "hashes      equal" in report

    await group.run("snapshot")
    await propose(group, {"transfer": "back", "from": "bob", "to": "ann", "amount": 5})
    assert "positions 7 to 7, after the snapshot at 6\n" in await check(group, LEDGER)


async def test_the_ledger_agrees_with_its_version_1_and_migrates_its_state(dev):
    group = await start_group(dev, OLD_LEDGER)
    await propose(group, *PAYMENTS)
    report = await check(group, LEDGER, "--old", shlex.join(map(str, OLD_LEDGER)))
    assert "load each other's snapshots" in report and "for version 2, on the final state" in report


async def test_the_locks_pass(dev, tmp_path):
    require(shutil.which("go"), "Go")
    app = [tmp_path / "locks"]
    subprocess.run(["go", "build", "-o", *app], cwd=REPOSITORY / "examples/locks", check=True)
    group = await start_group(dev, app)
    acquire = {"op": "acquire", "ttl_ms": 3_600_000, "wait_ms": 60_000}
    await propose(
        group,
        acquire | {"name": "db", "request": "holds"},
        acquire | {"name": "db", "request": "waits"},
        acquire | {"name": "cache", "request": "expires", "ttl_ms": 100},
    )
    await until_logged(group, "tick")
    await propose(group, *({"op": "next", "name": name, "request": name, "count": 5} for name in "abc"), "?")
    assert "hashes      equal" in await check(group, app)


async def test_the_scheduler_passes(dev):
    tsc, package = REPOSITORY / "node_modules/.bin/tsc", REPOSITORY / "examples/scheduler"
    require(tsc.exists(), "Node.js, and `npm ci`")
    subprocess.run([tsc, "--build", package], check=True)
    app = ["node", package / "dist/src/main.js"]
    group = await start_group(dev, app)
    delays = {"now": 0, "soon": 1, "later": 3_600_000}
    for name, delay in delays.items():
        await propose(group, {"op": "submit", "id": name, "spec": {"queue": "mail", "delayMs": delay}})
    await until_logged(group, "tick")
    await propose(
        group,
        {"op": "take", "queue": "mail", "worker": "w1", "lease": "first"},
        {"op": "complete", "id": "now", "lease": "first", "result": "sent"},
        {"op": "cancel", "id": "soon"},
        "?",
    )
    assert "hashes      equal" in await check(group, app)


@pytest.mark.parametrize("language", ["python", "go", "ts"])
async def test_the_guides_app_passes(language, dev, tmp_path):
    app = build(language, tmp_path)
    group = await start_group(dev, app)
    await propose(group, "30 3600", "12 3600", "13 0", "12 5", "nonsense")
    await until_logged(group, "tick")
    await propose(group, "13 3600")
    assert "positions 1 to 7\n" in await check(group, app)


@pytest.mark.parametrize(
    ("command", "headline", "evidence"),
    [("0", "The app fails", "ZeroDivisionError"), ("shuffle", "Two processes of the app differ", "bytes in")],
)
async def test_an_exception_and_the_order_of_a_set_are_found(command, headline, evidence, dev, monkeypatch):
    monkeypatch.delenv("PYTHONHASHSEED", raising=False)
    group = await start_group(dev, NO_APP[1:])
    await propose(group, "one", "two", command, "four")
    report = await check(group, [sys.executable, "-c", FAULTY], code=3)
    assert report.startswith(f"{headline} at position 3.")
    assert f"\t{command}\n" in report and evidence in report
