"""State machines for the SDK's tests."""

import json
from datetime import datetime, timedelta

from frappe_sdk import StateMachine


class Letters(StateMachine[int]):
    """The first byte of each command. It offers no checkpoint."""

    def __init__(self, text=b""):
        self.text, self.cursor, self.applies, self.restores = text, None, 0, 0

    def apply(self, entry):
        assert entry.command != b"poison"
        self.text += entry.command[:1]
        self.cursor, self.applies = entry.cursor, self.applies + 1
        return len(self.text)

    def snapshot(self):
        return self.text

    def restore(self, snapshot):
        self.restores += 1
        self.text, self.cursor = (snapshot.read(), snapshot.cursor) if snapshot else (b"", None)


class Undoable(Letters):
    def checkpoint(self):
        saved = {"text": self.text, "cursor": self.cursor}
        return lambda: vars(self).update(saved)


class Durable(Letters):
    """`disk` is a dictionary that stands in for a database of the app's own."""

    def __init__(self, disk):
        super().__init__(disk.get("text", b""))
        self.disk = disk

    def restore(self, snapshot):
        super().restore(snapshot)
        self.flush()

    def flush(self):
        self.disk.update(text=self.text, cursor=self.cursor)

    def durable(self):
        return self.disk.get("cursor")


class Alarms(StateMachine[None]):
    """Each command is a number of milliseconds after which an alarm rings."""

    def __init__(self):
        self.deadlines, self.rung = [], []

    def apply(self, entry):
        self.deadlines = sorted(
            [*self.deadlines, entry.timestamp + timedelta(milliseconds=int(entry.command))]
        )

    def next_deadline(self):
        return self.deadlines[0] if self.deadlines else None

    def tick(self, tick):
        self.rung.append((self.deadlines.pop(0), tick))

    def snapshot(self):
        return json.dumps([deadline.isoformat() for deadline in self.deadlines]).encode()

    def restore(self, snapshot):
        self.deadlines = [datetime.fromisoformat(each) for each in json.load(snapshot)] if snapshot else []


async def text(replica):
    return await replica.read(lambda letters: letters.text)
