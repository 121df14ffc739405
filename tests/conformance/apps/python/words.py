"""The conformance app's state machines. The suite's README says what they must do."""

import json
import os
import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from frappe_sdk import Cursor, Entry, Migration, Snapshot, StateMachine, Tick

ORIGIN = datetime(1970, 1, 1, tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)

# A whole number of periods, so that each piece of the ballast begins like the first.
BALLAST_PIECE = bytes(range(251)) * 1024

# How often this process has made each of these calls.
stats = {"applied": 0, "restores": 0, "rollbacks": 0}


def micros(time: datetime) -> int:
    return (time - ORIGIN) // MICROSECOND


def ballast(length: int) -> Iterator[bytes]:
    for start in range(0, length, len(BALLAST_PIECE)):
        yield BALLAST_PIECE[: length - start]


class Words(StateMachine[int]):
    def __init__(self) -> None:
        self._load(None, Cursor())

    def _load(self, state: dict[str, Any] | None, cursor: Cursor) -> None:
        self.words: list[str] = state["words"] if state else []
        self.timers: dict[str, int] = state["timers"] if state else {}
        self.fired: list[tuple[str, int, int]] = state["fired"] if state else []
        self.ballast: int = state["ballast"] if state else 0
        self.cursor = cursor

    def copy(self) -> dict[str, Any]:
        return {
            "words": list(self.words),
            "timers": dict(self.timers),
            "fired": list(self.fired),
            "ballast": self.ballast,
        }

    def apply(self, entry: Entry) -> int:
        stats["applied"] += 1
        self.cursor = entry.cursor
        match entry.command.decode(errors="replace").split(" "):
            case ["add", first, *rest]:
                self.words.append(" ".join([first, *rest]))
            case ["timer", name, millis] if millis.isdecimal():
                self.timers[name] = micros(entry.timestamp) + int(millis) * 1000
            case ["cancel", name]:
                self.timers.pop(name, None)
            case ["slow", millis] if millis.isdecimal():
                time.sleep(int(millis) / 1000)
            case ["ballast", length] if length.isdecimal():
                self.ballast = int(length)
            case ["version"]:
                self.words.append(f"v{entry.version}")
            case ["salt"]:
                self.words.append(f"salt-{os.environ.get('CONFORMANCE_SALT_WORD', '')}")
            case ["crash"] if os.environ.get("CONFORMANCE_FRAGILE"):
                raise RuntimeError("asked to crash")
        return len(self.words)

    def migrations(self) -> dict[int, Callable[[Migration], None]]:
        versions = os.environ.get("CONFORMANCE_MIGRATIONS", "").split(",")
        return {int(version): self._migrate for version in versions if version}

    def _migrate(self, migration: Migration) -> None:
        self.cursor = migration.cursor
        self.words.append(f"migrated-{migration.version}")

    def next_deadline(self) -> datetime | None:
        return ORIGIN + min(self.timers.values()) * MICROSECOND if self.timers else None

    def tick(self, tick: Tick) -> None:
        self.cursor, now = tick.cursor, micros(tick.timestamp)
        for deadline, name in sorted((at, name) for name, at in self.timers.items() if at <= now):
            del self.timers[name]
            self.fired.append((name, deadline, now))

    def state_hash(self) -> bytes:
        return f"{os.environ.get('CONFORMANCE_SALT', '')}{len(self.words)} {len(self.fired)}".encode()

    def snapshot(self) -> Iterator[bytes]:
        def pieces(state: dict[str, Any]) -> Iterator[bytes]:
            yield json.dumps(state).encode() + b"\n"
            yield from ballast(state["ballast"])

        return pieces(self.copy())

    def restore(self, snapshot: Snapshot | None) -> None:
        stats["restores"] += 1
        if snapshot is None:
            return self._load(None, Cursor())
        state = json.loads(snapshot.readline())
        if any(snapshot.read(len(piece)) != piece for piece in ballast(state["ballast"])) or snapshot.read(1):
            raise ValueError("the snapshot's ballast is wrong")
        self._load(state, snapshot.cursor)

    def checkpoint(self) -> Callable[[], None] | None:
        if os.environ.get("CONFORMANCE_SPECULATIVE") != "checkpoint":
            return None
        state, cursor = self.copy(), self.cursor

        def undo() -> None:
            stats["rollbacks"] += 1
            self._load(state, cursor)

        return undo


class DurableWords(Words):
    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path = path
        if path.exists():
            stored = json.loads(path.read_bytes())
            self._load(stored["state"], Cursor(*stored["cursor"]))
        self._durable = self.cursor

    def restore(self, snapshot: Snapshot | None) -> None:
        super().restore(snapshot)
        self.flush()

    def flush(self) -> None:
        draft = self._path.with_name(f"{self._path.name}.draft")
        draft.write_text(json.dumps({"state": self.copy(), "cursor": self.cursor}))
        draft.replace(self._path)
        self._durable = self.cursor

    def durable(self) -> Cursor:
        return self._durable

    def storage_name(self) -> str:
        return str(self._path)


def make_words() -> Words:
    path = os.environ.get("CONFORMANCE_FILE")
    return DurableWords(Path(path)) if path else Words()


class Counter(StateMachine[int]):
    """What the benchmark replicates."""

    count = 0

    def apply(self, entry: Entry) -> int:
        self.count += 1
        return self.count

    def snapshot(self) -> bytes:
        return b"%d" % self.count

    def restore(self, snapshot: Snapshot | None) -> None:
        self.count = int(snapshot.read()) if snapshot else 0
