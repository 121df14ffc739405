"""The guide's code: its pages show what is in the apps, and each app does what the pages say."""

import asyncio
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from textwrap import indent

import pytest

from harness import FRAPPE, REPOSITORY, SHORT_LOG, eventually, require, send, within

APPS = {
    "python": "examples/guide/python/seats.py",
    "go": "examples/guide/go/main.go",
    "ts": "examples/guide/typescript/src/seats.ts",
    "rust": "examples/guide/rust/main.rs",
}
COUNTERS = {
    "python": "sidecar/sdk/python/examples/counter.py",
    "go": "sidecar/sdk/go/examples/counter/main.go",
    "ts": "sidecar/sdk/typescript/examples/counter.ts",
    "rust": "sidecar/sdk/rust/examples/counter.rs",
}
# The sections that show code. Each must do so in every language.
STEPS = {
    "docs/writing-an-app.md": [
        "A first app",
        "The state machine",
        "Starting and stopping",
        "Writing",
        "Reading",
    ],
    "docs/timers-and-leases.md": ["Timers", "Leases"],
}
# The files that docs/changing-an-app.md quotes. Tests of their own run each of them.
QUOTED = {
    "python": ["examples/ledger/ledger.py", "examples/guide/python/test_seats.py"],
    "go": [f"examples/guide/go/versions/{name}.go" for name in ("main", "seats", "seats_test")],
    "ts": ["examples/guide/typescript/test/seats.test.ts"],
    "rust": ["examples/guide/rust/tests.rs"],
}
# The kinds of block that hold no code of an app.
OTHER_BLOCKS = {"sh", "console", "text", "yaml", "dockerfile"}
# A line of its own, which stands for lines that a block leaves out.
GAP = re.compile(r"^ *(?://|#) …\n", re.MULTILINE)


def read(path):
    return (REPOSITORY / path).read_text()


def code_by_section(page):
    """The language and the text of each block of code, under the title of its section."""
    found, title = {}, None
    parts = re.findall(r"^## ([^\n]*)|^```(\w*)\n(.*?)^```", read(page), re.MULTILINE | re.DOTALL)
    for heading, language, code in parts:
        if heading:
            title = heading
        elif language not in OTHER_BLOCKS:
            found.setdefault(title, []).append((language, code))
    return found


def is_excerpt(code, source):
    """Whether these are whole lines of the source, in its order. A method may be shown unindented."""
    for margin in "", "    ", "  ", "\t":
        parts = [re.escape(part) for part in GAP.split(indent(code, margin))]
        if re.search("^" + r"(?:.*\n)+?".join(parts), source, re.MULTILINE):
            return True
    return False


@pytest.mark.parametrize("page", STEPS)
def test_each_step_is_shown_in_every_language(page):
    shown = {title: [language for language, _ in blocks] for title, blocks in code_by_section(page).items()}
    assert shown == {title: list(APPS) for title in STEPS[page]}


@pytest.mark.parametrize("page", STEPS)
def test_each_block_is_from_an_app_or_is_a_whole_counter(page):
    for title, blocks in code_by_section(page).items():
        for language, code in blocks:
            is_known = code == read(COUNTERS[language]) or is_excerpt(code, read(APPS[language]))
            assert is_known, f"the {language} block of {title!r} is not in {APPS[language]}:\n{code}"


def test_each_block_on_changing_an_app_is_from_tested_code():
    sections = code_by_section("docs/changing-an-app.md")
    assert [language for language, _ in sections["Testing a state machine"]] == list(APPS)
    for title, blocks in sections.items():
        for language, code in blocks:
            is_known = any(is_excerpt(code, read(path)) for path in QUOTED[language])
            assert is_known, f"a {language} block of {title!r} is not in {QUOTED[language]}:\n{code}"


def test_an_excerpt_is_refused_if_it_is_changed_reordered_or_cut_within_a_line():
    source = "class A {\n  one();\n  two();\n  three();\n}\n"
    assert is_excerpt("two();\nthree();\n", source)
    assert is_excerpt("class A {\n  one();\n  // …\n}\n", source)
    for code in "four();\n", "one();\nthree();\n", "three();\n// …\none();\n", "A {\n":
        assert not is_excerpt(code, source), code


@pytest.mark.parametrize(("language", "most"), [("python", 30), ("go", 45), ("ts", 30), ("rust", 30)])
def test_the_counter_is_short(language, most):
    assert len(read(COUNTERS[language]).splitlines()) <= most


def build(language, scratch):
    """Returns the command that runs the app."""
    source = REPOSITORY / APPS[language]
    match language:
        case "python":
            return [sys.executable, source]
        case "go":
            require(shutil.which("go"), "Go")
            subprocess.run(["go", "build", "-o", scratch / "seats"], cwd=source.parent, check=True)
            return [scratch / "seats"]
        case "ts":
            tsc, package = REPOSITORY / "node_modules/.bin/tsc", source.parents[1]
            require(tsc.exists(), "Node.js, and `npm ci`")
            subprocess.run([tsc, "--build", package], check=True)
            return ["node", package / "dist/src/seats.js"]
        case "rust":
            binary = Path(FRAPPE).with_name("examples") / "guide"
            require(binary.exists(), "`cargo build --workspace --example guide`")
            return [binary]


async def ask(member, request):
    reader, writer = await asyncio.open_connection("127.0.0.1", member["appPort"])
    try:
        writer.write(f"{request}\n".encode())
        return (await within(reader.readline())).decode().strip()
    finally:
        writer.close()
        await writer.wait_closed()


async def until_answer(member, request, expected):
    async def attempt():
        try:
            return await ask(member, request) == expected
        except ConnectionError:
            return False

    await eventually(f"{member['name']} answers {request!r} with {expected!r}", attempt)


def output(group, member):
    return (group.dir / "members" / member["name"] / "app.log").read_text()


async def next_holder(group, members, after=(0, 0)):
    """The member that has reported with the highest token, and that token, once it is above `after`."""

    def attempt():
        reports = {
            (member["name"], (int(epoch), int(number)))
            for member in members
            for epoch, number in re.findall(r"reporting with token (\d+) (\d+)\n", output(group, member))
        }
        holders = {token: name for name, token in reports}
        assert len(holders) == len(reports), "two members had the same token"
        token = max(holders, default=after)
        return token > after and (next(m for m in members if m["name"] == holders[token]), token)

    return await eventually("the lease has a new holder", attempt)


async def check_writes_and_reads(members):
    one, two, three = members
    result, cursor = (await ask(one, "hold 12 3600")).split(" ", 1)
    assert result == "held"
    assert await ask(two, f"after {cursor}") == "1"
    assert await ask(two, "local") == "1"
    assert await ask(three, "read") == "1"
    assert (await ask(two, "hold 12 5")).startswith("taken ")
    for command in "12", "twelve 5", "13 -5", "13 5 5", "13 " + "9" * 30:
        assert (await ask(three, f"hold {command}")).startswith("malformed "), command
    assert (await ask(one, "hold " + "1" * (3 << 20))).startswith("not held: ")
    assert await ask(one, "buy") == "failed: unknown request"


async def check_timer(group, members):
    """One tick frees the seat that is due, on every member, and leaves the other."""
    assert (await ask(members[0], "hold 13 1")).startswith("held ")
    for member in members:
        await until_answer(member, "read", "1")
    assert (await group.run("log")).count("\t\ttick\n") == 1


async def check_snapshot(group, member):
    """The restarted app can know of the seat only from a snapshot."""

    async def is_clipped():
        await ask(member, "hold " + "x" * 30_000)
        return "12 3600" not in await group.run("log", "--member", member["name"])

    await eventually("the seat's command is clipped", is_clipped)
    await group.restart(member, "appPid")
    await until_answer(member, "read", "1")
    assert (await ask(member, "hold 12 5")).startswith("taken ")


async def check_lease_and_errors(group):
    members = await group.members()
    holder, token = await next_holder(group, members)
    send(holder["appPid"], signal.SIGTERM)
    holder, token = await next_holder(group, members, after=token)
    await until_answer(holder, "read", "1")

    losses = output(group, holder).count("lost the lease")
    send(holder["pid"], signal.SIGSTOP)
    try:
        epoch = token[0]
        requests = "local", "read", f"after {epoch} 1", f"after {epoch} 99999", "hold 15 3600"
        answers = await asyncio.gather(*(ask(holder, request) for request in requests))
        assert [answer.split(":")[0] for answer in answers] == ["1", "failed", "1", "failed", "perhaps held"]
        assert output(group, holder).count("lost the lease") == losses + 1
        successor, _ = await next_holder(group, members, after=token)
        assert successor["name"] != holder["name"]
    finally:
        send(holder["pid"], signal.SIGCONT)


@pytest.mark.parametrize("language", APPS)
async def test_the_app_does_what_the_guide_says(language, dev, tmp_path):
    group = dev(SHORT_LOG, "--", *build(language, tmp_path))
    members = await group.members()
    for member in members:
        await until_answer(member, "read", "0")
    await check_writes_and_reads(members)
    await check_timer(group, members)
    await check_snapshot(group, members[0])
    await check_lease_and_errors(group)


# The app of docs/fixing-a-group.md. It crashes at a word, apart from one that makes its first member differ.
SUM = """
import asyncio, os
from frappe_sdk import Replica, StateMachine

class Sum(StateMachine):
    total = 0
    def apply(self, entry):
        is_first = os.environ["FRAPPE_MEMBER"] == "dev-0"
        self.total += is_first if entry.command == b"bonus" else int(entry.command)
    def snapshot(self):
        return b"%d" % self.total
    def restore(self, snapshot):
        self.total = int(snapshot.read()) if snapshot else 0
    state_hash = snapshot

async def main():
    raise await (await Replica.start(Sum())).stopped()

asyncio.run(main())
"""


def timeless(text):
    return re.sub(r"\d{4}-\d\d-\d\dT[\d:.]+Z", "TIME", text)


async def until_printed(group, command, shown):
    async def attempt():
        return timeless(shown) in timeless((await group.try_run(*command.split())).stdout)

    await eventually(f"`frappe {command}` prints {shown!r}", attempt)


async def test_fixing_a_group_goes_as_its_page_shows(dev):
    pattern = r"^```console\n\$ frappe (.*?) --dir group(.*?)\n(.*?)^```"
    blocks = re.findall(pattern, read("docs/fixing-a-group.md"), re.MULTILINE | re.DOTALL)
    crashed, skip, log, diverged, repair = ((command + flags, shown) for command, flags, shown in blocks)
    group = dev("--", sys.executable, "-c", SUM)

    async def run_once(command, shown):
        assert timeless(await group.run(*command.split())) == timeless(shown)
        await group.until("no problem is left", lambda status: not status["problems"])

    await group.members()
    for command in "10", "20", "thirty", "40":
        await group.run("propose", "--text", command)
    await until_printed(group, *crashed)
    await run_once(*skip)
    await run_once(*log)

    await group.members()
    await group.run("propose", "--text", "bonus")
    # The status names whichever member was compared with the first one.
    await until_printed(group, diverged[0], diverged[1].split(" at position ")[1])
    await until_printed(group, "repair", "State 1: dev-1, dev-2\nState 2: dev-0\n")
    await run_once(*repair)
