"""The app's state and its place in history. No I/O.

The state has applied the log through `applied`. Through `committed` that is final; what lies between is
speculative, and is covered by checkpoints if the app offers them.
"""

from collections import deque
from collections.abc import Callable

from ._app import Cursor, Entry, StateMachine
from ._error import Stopped

# Hashes that wait for the sidecar. If it is away, the oldest are dropped.
MAX_WAITING_HASHES = 16


def reaches(cursor: Cursor, goal: Cursor) -> bool:
    """Whether `cursor` is at or past `goal`. A later epoch is past all of an earlier one."""
    return (cursor.epoch, cursor.position) >= (goal.epoch, goal.position)


class Machine:
    def __init__(self, state: StateMachine[object], hash_every: int) -> None:
        self.state = state
        self.applied = self.committed = Cursor(*(state.durable() or ()))
        # From the moment that the state is known to be wrong until it has been restored.
        self.away = False
        # How often the state has been rolled back or replaced.
        self.rewinds = 0
        # The state has caught up with the log since it was last replaced.
        self.ready = False
        # A checkpoint is due before the next speculative entry.
        self.branch_opened = False
        self.hashes: deque[tuple[Cursor, bytes]] = deque(maxlen=MAX_WAITING_HASHES)
        self._hash_every = hash_every
        self._checkpoints: deque[tuple[Cursor, Callable[[], object]]] = deque()

    def is_settled(self) -> bool:
        """Whether none of the state is speculative."""
        return not self.away and self.applied.position == self.committed.position

    def apply(self, entry: Entry) -> object:
        position = entry.cursor.position
        if position != self.applied.position + 1:
            raise Stopped(f"the sidecar sent position {position} after {self.applied.position}")
        if entry.speculative and (self.branch_opened or self.is_settled()):
            self.branch_opened = False
            if rollback := self.state.checkpoint():
                self._checkpoints.append((self.applied, rollback))
        output = self.state.apply(entry)
        self.applied = entry.cursor
        if not entry.speculative:
            if self._hash_every and position % self._hash_every == 0 and (digest := self.state.state_hash()):
                self.hashes.append((entry.cursor, digest))
            self.validate(entry.cursor)
        return output

    def validate(self, through: Cursor) -> None:
        if through.position >= self.applied.position:
            self.committed = self.applied
            self._checkpoints.clear()
        elif through.position > self.committed.position:
            self.committed = through
            while len(self._checkpoints) > 1 and self._checkpoints[1][0].position <= through.position:
                self._checkpoints.popleft()

    def roll_back(self) -> bool:
        """Drops what is speculative, by going back to a checkpoint at or before `committed`.

        Returns false if there is none, and the state must be restored instead.
        """
        if self.is_settled():
            return True
        if not self._checkpoints or self._checkpoints[0][0].position > self.committed.position:
            return False
        at, rollback = self._checkpoints[0]
        self._checkpoints.clear()
        rollback()
        self.applied = self.committed = at
        self.rewinds += 1
        return True

    def take_away(self) -> None:
        """Takes the state out of service, to be restored."""
        self._checkpoints.clear()
        self.hashes.clear()
        self.rewinds += 1
        self.away, self.ready = True, False

    def restored(self, at: Cursor) -> None:
        self.away, self.applied, self.committed = False, at, at

    def caught_up(self, at: Cursor) -> None:
        self.ready = True
        # An empty log has no entry from which to learn the epoch.
        if self.applied.position == at.position == 0:
            self.applied = self.committed = at
