"""One replica of the test kit's group. It drives the state through the same `Machine` as a real one does."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple, TypeAlias

from .._app import Cursor, Entry, Snapshot, StateMachine, Tick
from .._machine import Crashed, Machine, time_of
from .._snapshot import cut
from ._seen import CheckFailed, Seen, describe
from ._watch import watching

# How much of a command a message shows.
MAX_SHOWN_BYTES = 200


class Rise(NamedTuple):
    """A rise of the app version that has migrations."""

    cursor: Cursor
    timestamp: datetime
    previous: int
    version: int


Step: TypeAlias = Entry | Tick | Rise


class Saved(NamedTuple):
    cursor: Cursor
    content: bytes


@dataclass(frozen=True)
class App:
    """The code under test, and how to look at it."""

    make_state: Callable[[], StateMachine[Any]]
    compare_snapshots: bool | Callable[[bytes], object]


def place_of(step: Step) -> str:
    match step:
        case Entry(command=command):
            what = f"the command {command[:MAX_SHOWN_BYTES]!r}{'...' * (len(command) > MAX_SHOWN_BYTES)}"
        case Tick():
            what = f"the tick at {step.timestamp.isoformat()}"
        case Rise():
            what = f"the migration from version {step.previous} to {step.version}"
    return f"at position {step.cursor.position}, {what}"


class Member:
    def __init__(self, app: App, saved: Saved | None = None) -> None:
        """Makes a fresh state, and restores it if there is a snapshot."""
        self._app, self.state = app, app.make_state()
        self._machine = Machine(self.state)
        self.saved = saved
        # What `apply` returned in the last step.
        self.output: object = None
        try:
            if self._machine.applied.position:
                raise ValueError("make_state must make an empty state each time, with a storage of its own")
            if saved:
                with _blaming(f"in restore, with the snapshot of position {saved.cursor.position}"):
                    self.state.restore(Snapshot(*saved))
                self._machine.restored(saved.cursor)
        except BaseException:
            self.close()
            raise

    def take(self, step: Step, watch_calls: bool = False) -> Seen:
        machine, place, self.output = self._machine, place_of(step), None
        with _blaming(place):
            was_stored = machine.applied.position and machine.durable() == machine.applied
            with watching(place) if watch_calls else nullcontext():
                match step:
                    case Entry():
                        self.output = machine.apply(step)
                    case Tick():
                        machine.tick(step)
                    case Rise():
                        machine.migrate(*step)
            result = describe(self.output)
            self.state.flush()
            if was_stored and isinstance(step, Rise) and machine.durable() != step.cursor:
                raise CheckFailed(
                    f"the durable cursor stayed behind {place}\n"
                    "Store the migration's cursor as you do an entry's, or a restart runs it again."
                )
        return self.look(place)._replace(result=result)

    def look(self, place: str) -> Seen:
        """This also takes the snapshot `saved`."""
        with _blaming(place):
            deadline, compare = self._machine.deadline_micros(), self._app.compare_snapshots
            self.saved = Saved(self._machine.applied, self._snapshot())
            content = compare(self.saved.content) if callable(compare) else self.saved.content
            return Seen(
                result="",
                state_hash=describe(self.state.state_hash()),
                next_deadline=time_of(deadline).isoformat() if deadline else "None",
                snapshot=describe(content) if compare else "",
            )

    def close(self) -> None:
        if hasattr(self.state, "close"):
            self.state.close()

    def _snapshot(self) -> bytes:
        frozen = self.state.snapshot()
        try:
            return b"".join(cut(frozen))
        finally:
            if hasattr(frozen, "close"):
                frozen.close()


@contextmanager
def _blaming(place: str) -> Iterator[None]:
    try:
        yield
    except CheckFailed:
        raise
    except Exception as error:
        cause = error.cause if isinstance(error, Crashed) else error
        raise CheckFailed(f"the app raised {cause!r} {place}") from cause
