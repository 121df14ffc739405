"""The app's state and its place in history. No I/O.

The state has applied the log through `applied`. Through `committed` that is final; what lies between is
speculative, and is covered by checkpoints if the app offers them.
"""

from collections import deque
from collections.abc import Callable
from datetime import UTC, datetime, timedelta

from ._app import Cursor, Entry, Migration, StateMachine, Tick
from ._error import Stopped

_ORIGIN = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


def time_of(micros: int) -> datetime:
    return _ORIGIN + micros * _MICROSECOND


def reaches(cursor: Cursor, goal: Cursor) -> bool:
    """Whether `cursor` is at or past `goal`. A later epoch is past all of an earlier one."""
    return (cursor.epoch, cursor.position) >= (goal.epoch, goal.position)


class Crashed(Exception):
    """The app has raised at one place in the log, and is likely to do so on every member."""

    def __init__(self, cause: Exception, position: int, speculative: bool, rest: str) -> None:
        place = f"speculative position {position}" if speculative else f"position {position}"
        super().__init__(f"the app raised {cause!r} at {place}{rest}")
        self.cause, self.position, self.speculative = cause, position, speculative


class Machine:
    def __init__(self, state: StateMachine[object]) -> None:
        self.state = state
        self.applied = self.committed = self.durable()
        # From the moment that the state is known to be wrong until it has been restored.
        self.away = False
        # The state has caught up with the log since it was last replaced.
        self.ready = False
        # A rollback or a restore may go back past commands whose callers have their results.
        self._highest_committed = Cursor()
        self._checkpoints: deque[tuple[Cursor, Callable[[], object]]] = deque()

    def is_settled(self) -> bool:
        """Whether none of the state is speculative."""
        return self.applied.position == self.committed.position

    def cursor(self) -> Cursor:
        """The highest cursor that has been committed so far."""
        return max(self.committed, self._highest_committed)

    def durable(self) -> Cursor:
        return Cursor(*(self.state.durable() or ()))

    def deadline_micros(self) -> int:
        """0 means that there is none."""
        deadline = self.state.next_deadline()
        return 0 if deadline is None else max(1, (deadline - _ORIGIN) // _MICROSECOND)

    def expect(self, position: int) -> None:
        if position != self.applied.position + 1:
            raise Stopped(f"the sidecar sent position {position} after {self.applied.position}")

    def apply(self, entry: Entry) -> object:
        self._advance(entry.cursor, entry.speculative)
        try:
            return self.state.apply(entry)
        except Exception as cause:
            position = entry.cursor.position
            advice = f"; fix the app, or take the command out with `frappe skip {position}`"
            # Another command may yet commit at a speculative position.
            raise Crashed(cause, position, entry.speculative, "" if entry.speculative else advice) from cause

    def tick(self, tick: Tick) -> None:
        self._advance(tick.cursor, tick.speculative)
        try:
            deadline = self.state.next_deadline()
            if deadline is not None and deadline <= tick.timestamp:
                self.state.tick(tick)
        except Exception as cause:
            raise Crashed(cause, tick.cursor.position, tick.speculative, ", in a tick") from cause

    def migrate(self, cursor: Cursor, timestamp: datetime, previous: int, version: int) -> None:
        self._advance(cursor, speculative=False)
        migrations = self.state.migrations()
        for target in sorted(each for each in migrations if previous < each <= version):
            try:
                migrations[target](Migration(cursor, timestamp, target))
            except Exception as cause:
                rest = f", in the migration for version {target}"
                raise Crashed(cause, cursor.position, False, rest) from cause

    def pass_blank(self, cursor: Cursor) -> None:
        self._advance(cursor, speculative=False)

    def _advance(self, cursor: Cursor, speculative: bool) -> None:
        self.applied = cursor
        if not speculative:
            self.committed = cursor

    def checkpoint(self) -> None:
        if undo := self.state.checkpoint():
            self._checkpoints.append((self.applied, undo))

    def commit(self, through: Cursor) -> None:
        self.committed = through
        if through.position >= self.applied.position:
            self._checkpoints.clear()
        while len(self._checkpoints) > 1 and self._checkpoints[1][0].position <= through.position:
            self._checkpoints.popleft()

    def roll_back(self) -> bool:
        """Drops what is speculative, by going back to a checkpoint at or before `committed`.

        Returns false if there is none, and the state must be restored instead.
        """
        self._highest_committed = self.cursor()
        if not self.is_settled():
            if not self._checkpoints or self._checkpoints[0][0].position > self.committed.position:
                return False
            at, undo = self._checkpoints[0]
            undo()
            self.applied = self.committed = at
        self._checkpoints.clear()
        return True

    def take_away(self) -> None:
        """Takes the state out of service, to be restored."""
        self._highest_committed = self.cursor()
        self._checkpoints.clear()
        self.away, self.ready = True, False

    def restored(self, at: Cursor) -> None:
        self.away, self.applied, self.committed = False, at, at
