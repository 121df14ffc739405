"""The app of the nemesis test: worker processes that move money and count, and record all that they see.

Its arguments are a seed and a folder for the histories. Files in that folder steer it. The workers begin with
`go` and rest with `stop`. With `large-MEMBER`, that member's transfers carry a receipt of several megabytes.
"""

import itertools
import json
import os
import random
import signal
import sqlite3
import sys
import time
from pathlib import Path

WORKERS, ACCOUNTS, OPENING = 2, 12, 1000
LARGE_BYTES = 5 << 20


class Worker:
    def __init__(self, seed, folder, number):
        self.folder, self.member = folder, os.environ["FRAPPE_MEMBER"]
        self.name = f"{self.member}.{os.getpid()}"
        self.dice = random.Random(f"{seed} {self.member} {number}")
        self.history = os.open(folder / f"{self.name}.history", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
        self.bank, self.counter = (
            sqlite3.connect(Path(os.environ["FRAPPE_SQLITE_DIR"], name), timeout=5, isolation_level=None)
            for name in ("bank.db", "counter.db")
        )

    def record(self, event, **fields):
        line = json.dumps({"event": event, "id": self.id, "time": time.monotonic(), **fields})
        os.write(self.history, f"{line}\n".encode())

    def run(self):
        parent = os.getppid()
        for number in itertools.count():
            self.id = f"{self.name}.{number}"
            if (self.folder / "stop").exists() or os.getppid() != parent:
                return self.record("stop")
            action = self.dice.choice([self.transfer, self.transfer, self.audit, self.increment, self.read])
            self.record("call", kind=action.__name__)
            try:
                self.record("return", value=action(), error=None)
            except sqlite3.Error as error:
                self.record("return", value=str(error), error=error.sqlite_errorname.split("_")[1])
                self.bank.rollback()
                self.counter.rollback()

    def begin(self, database):
        database.execute(self.dice.choice(["BEGIN IMMEDIATE", "BEGIN IMMEDIATE", "BEGIN"]))

    def commit(self, database, is_large=False):
        self.record("commit", large=is_large)
        database.execute("COMMIT")

    def balance(self, account):
        return self.bank.execute("SELECT balance FROM accounts WHERE id = ?", [account]).fetchall()[0][0]

    def transfer(self):
        source, target = self.dice.sample(range(ACCOUNTS), 2)
        self.begin(self.bank)
        amount = self.dice.randint(0, self.balance(source))
        # Balances are computed here and not in SQL, so that a stale read makes or destroys money.
        for account, change in ((source, -amount), (target, amount)):
            balance = self.balance(account) + change
            self.bank.execute("UPDATE accounts SET balance = ? WHERE id = ?", [balance, account])
        self.bank.execute("INSERT INTO transfers VALUES (?, ?, ?, ?)", [self.id, source, target, amount])
        if is_large := (self.folder / f"large-{self.member}").exists():
            self.bank.execute("UPDATE receipt SET id = ?, data = ?", [self.id, receipt(self.id)])
        self.commit(self.bank, is_large)

    def audit(self):
        self.bank.execute("BEGIN")
        total = sum(map(self.balance, range(ACCOUNTS)))
        self.bank.execute("COMMIT")
        return total

    def increment(self):
        self.begin(self.counter)
        value = self.read() + 1
        self.counter.execute("UPDATE counter SET n = ?", [value])
        self.counter.execute("INSERT INTO increments VALUES (?, ?)", [self.id, value])
        self.commit(self.counter)
        return value

    def read(self):
        return self.counter.execute("SELECT n FROM counter").fetchall()[0][0]


def receipt(id):
    return random.Random(id).randbytes(LARGE_BYTES)


def main():
    seed, folder = sys.argv[1], Path(sys.argv[2])
    while not (folder / "go").exists():
        time.sleep(0.05)
    running = 0
    for number in itertools.count():
        if (folder / "stop").exists():
            signal.pause()
        if os.fork() == 0:
            Worker(seed, folder, number).run()
            return
        if (running := running + 1) == WORKERS:
            os.wait()
            running -= 1


if __name__ == "__main__":
    main()
