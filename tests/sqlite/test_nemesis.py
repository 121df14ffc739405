"""Money is conserved and a counter is linearizable while processes die and freeze, and members change."""

import asyncio
import os
import random
import signal
from collections import Counter
from contextlib import closing
from pathlib import Path

import bank
import history
from harness import eventually, send
from processes import PYTHON, freeze, frozen

SEED = int(os.environ.get("SQLITE_SEED") or random.randrange(2**32))
ROUNDS = int(os.environ.get("SQLITE_NEMESIS_ROUNDS", 1))

# Each account has a page of its own, so that half a commit would show in the total.
BANK = f"""
    CREATE TABLE accounts (id INTEGER PRIMARY KEY, balance CHECK (balance >= 0), padding);
    WITH RECURSIVE ids (id) AS (SELECT 0 UNION ALL SELECT id + 1 FROM ids LIMIT {bank.ACCOUNTS})
        INSERT INTO accounts SELECT id, {bank.OPENING}, zeroblob(3000) FROM ids;
    CREATE TABLE transfers (id PRIMARY KEY, source, target, amount);
    CREATE TABLE receipt (id, data);
    INSERT INTO receipt VALUES (NULL, NULL);
"""
COUNTER = "CREATE TABLE counter (n); INSERT INTO counter VALUES (0); CREATE TABLE increments (id, value)"


class Watcher:
    """Follows the workers' histories as they grow."""

    def __init__(self, folder):
        self._folder, self._files = folder, {}
        self.last, self.commits = {}, Counter()

    def close(self):
        for file in self._files.values():
            file.close()

    def update(self):
        for path in self._folder.glob("*.history"):
            member, pid = path.stem.split(".")
            worker = member, int(pid)
            if worker not in self._files:
                self._files[worker] = path.open("rb")
            for event in history.new_events(self._files[worker]):
                if self.last.get(worker, {}).get("event") == "commit" and not event["error"]:
                    self.commits[member] += 1
                self.last[worker] = event

    def committing(self, is_large):
        """Maps each living worker that is in a COMMIT to that operation."""
        self.update()
        return {
            worker: event["id"]
            for worker, event in self.last.items()
            if event["event"] == "commit" and event["large"] == is_large and is_alive(worker[1])
        }

    def all_rest(self):
        self.update()
        return all(event["event"] == "stop" or not is_alive(pid) for (_, pid), event in self.last.items())


def is_alive(pid):
    try:
        return ") Z" not in Path(f"/proc/{pid}/stat").read_text()
    except (FileNotFoundError, ProcessLookupError):
        return False


class Nemesis:
    def __init__(self, group, watcher, folder, dice):
        self.group, self.watcher, self.folder, self.dice = group, watcher, folder, dice

    async def progress(self, but=None):
        """Waits until each member has committed some more."""
        self.watcher.update()
        names = [member["name"] for member in self.group if member["name"] != but]
        goals = {name: self.watcher.commits[name] + 4 for name in names}

        def is_reached():
            self.watcher.update()
            return all(self.watcher.commits[name] >= goal for name, goal in goals.items())

        await eventually(f"{names} commit", is_reached)

    async def catch(self, victim, is_large):
        """Freezes a process of a member while a worker there is in a COMMIT, and returns both."""
        member = self.dice.choice(list(self.group))
        large = self.folder / f"large-{member['name']}"
        if is_large:
            large.touch()

        async def attempt():
            # A small commit is over too soon for the pace of `eventually`.
            for _ in range(200):
                for worker, operation in self.watcher.committing(is_large).items():
                    if worker[0] == member["name"]:
                        freeze(pid := worker[1] if victim == "worker" else member[victim])
                        if self.watcher.committing(is_large).get(worker) == operation:
                            return pid
                        send(pid, signal.SIGCONT)
                await asyncio.sleep(0.001)

        pid = await eventually(f"a worker of {member['name']} is caught in a commit", attempt)
        large.unlink(missing_ok=True)
        return member, pid

    async def kill(self, victim, is_large):
        member, pid = await self.catch(victim, is_large)
        if victim == "worker":
            send(pid, signal.SIGKILL)
        else:
            await self.group.restart(member, victim)

    async def freeze(self, victim, is_large):
        member, pid = await self.catch(victim, is_large)
        with frozen(pid):
            await self.progress(but=member["name"])

    async def kill_all(self):
        await self.catch("worker", is_large=False)
        for _, pid in self.watcher.last:
            if is_alive(pid):
                send(pid, signal.SIGKILL)
        victims = [(dict(member), key) for member in self.group for key in ("pid", "sqlitePid")]
        await asyncio.gather(*(self.group.restart(*victim) for victim in victims))

    def plan(self):
        faults = [(self.kill_all,), (self.group.run, "replace", "--all")]
        for victim in ("worker", "sqlitePid", "pid"):
            sizes = self.dice.sample([False, True], 2)
            faults += [(self.kill, victim, sizes[0]), (self.freeze, victim, sizes[1])]
        self.dice.shuffle(faults)
        place = self.dice.randrange(len(faults))
        faults.insert(place, (self.group.run, "scale", "4"))
        faults.insert(place + 2, (self.group.run, "scale", "3"))
        return faults


async def test_money_is_conserved_and_a_counter_is_linearizable_under_a_nemesis(start, tmp_path):
    print("SQLITE_SEED", SEED)
    app = ["--", *PYTHON, bank.__file__, str(SEED), tmp_path]
    # One large transaction is enough to cross a snapshot.
    group = await start("--sidecar-arg=--log-limit-bytes=4194304", *app, FRAPPE_SQLITE_LOCK_TIMEOUT="2s")
    group.connect(group[0], "bank.db").script(BANK)
    group.connect(group[1], "counter.db").script(COUNTER)
    (tmp_path / "go").touch()

    with closing(Watcher(tmp_path)) as watcher:
        nemesis = Nemesis(group, watcher, tmp_path, random.Random(SEED))
        for fault, *arguments in [fault for _ in range(ROUNDS) for fault in nemesis.plan()]:
            await nemesis.progress()
            print(fault.__name__, *arguments)
            await fault(*arguments)
            await group.serving()
        await nemesis.progress()
        (tmp_path / "stop").touch()
        await eventually("the workers rest", watcher.all_rest)

    operations = history.read(tmp_path)
    print(Counter((each.kind, each.error or each.is_acknowledged) for each in operations))
    assert not [each for each in operations if each.error not in (None, "BUSY", "IOERR")]
    transfers, audits, increments, reads = (
        [each for each in operations if each.kind == kind]
        for kind in ("transfer", "audit", "increment", "read")
    )
    check_bank(group.export("bank.db"), transfers, audits)
    counter = group.export("counter.db")
    assert counter["counter"] == [(len(counter["increments"]),)]
    assert len(dict(counter["increments"])) == len(counter["increments"]), "an increment was stored twice"
    history.check_counter(increments, reads, dict(counter["increments"]))
    assert any(read.is_acknowledged for read in reads)
    for member in group:
        assert group.connect(member, "bank.db")("PRAGMA integrity_check") == [("ok",)]


def check_bank(stored, transfers, audits):
    history.check_outcomes(transfers, {id for id, *_ in stored["transfers"]})
    assert {audit.value for audit in audits if audit.is_acknowledged} == {bank.ACCOUNTS * bank.OPENING}
    balances = [bank.OPENING] * bank.ACCOUNTS
    for _, source, target, amount in stored["transfers"]:
        balances[source] -= amount
        balances[target] += amount
        assert balances[source] >= 0
    assert [balance for _, balance, _ in stored["accounts"]] == balances
    [(id, data)] = stored["receipt"]
    is_whole = data == (id and bank.receipt(id))
    assert is_whole, f"the receipt of {id} is torn"
