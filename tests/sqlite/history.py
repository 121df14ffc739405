"""What the bank's workers saw, and whether one copy of its databases could have shown them that."""

import json
import math
import os
from dataclasses import dataclass


@dataclass
class Operation:
    id: str
    kind: str
    called: float
    # One with no answer may take effect at any later time, or never.
    returned: float = math.inf
    error: str | None = None
    value: object = None

    @property
    def is_acknowledged(self):
        return self.returned < math.inf and not self.error


def new_events(file):
    while line := file.readline():
        if not line.endswith(b"\n"):
            # The worker is in the middle of this line.
            file.seek(-len(line), os.SEEK_CUR)
            return
        yield json.loads(line)


def read(folder):
    operations = {}
    for path in folder.glob("*.history"):
        with path.open("rb") as file:
            for event in new_events(file):
                if event["event"] == "call":
                    operations[event["id"]] = Operation(event["id"], event["kind"], event["time"])
                elif event["event"] == "return":
                    operation = operations[event["id"]]
                    operation.returned, operation.error = event["time"], event["error"]
                    operation.value = event["value"]
    return list(operations.values())


def check_outcomes(writes, stored):
    """`stored` has the ids that the database holds at the end."""
    lost = [write for write in writes if write.is_acknowledged and write.id not in stored]
    assert not lost, f"acknowledged, but lost: {lost}"
    kept = [write for write in writes if write.error and write.id in stored]
    assert not kept, f"refused, but stored: {kept}"
    invented = set(stored) - {write.id for write in writes}
    assert not invented, f"stored, but never written: {invented}"


def check_counter(increments, reads, stored):
    """`stored` maps the id of each increment that took effect to the value that it gave the counter.

    Those values leave only one order, in which the reads of a value follow the increment that made it. The
    history is linearizable if no operation in that order had returned before an earlier one was called.
    """
    check_outcomes(increments, stored)
    assert sorted(stored.values()) == list(range(1, len(stored) + 1)), "an update was lost or repeated"
    for increment in increments:
        assert not increment.is_acknowledged or increment.value == stored[increment.id], increment
    reads = [read for read in reads if read.is_acknowledged]
    assert all(0 <= read.value <= len(stored) for read in reads), "a read saw a value that was never stored"

    places = [((stored[each.id], 0, 0), each) for each in increments if each.id in stored]
    places += [((read.value, 1, read.called), read) for read in reads]
    last_called = None
    for _, operation in sorted(places, key=lambda place: place[0]):
        if last_called:
            assert last_called.called <= operation.returned, f"{operation} had ended before {last_called}"
        if not last_called or operation.called > last_called.called:
            last_called = operation
