"""What the app implements."""

import io
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import IO, Generic, NamedTuple, TypeAlias, TypeVar

Output_co = TypeVar("Output_co", covariant=True)

Frozen: TypeAlias = bytes | IO[bytes] | Iterable[bytes]
"""A state's bytes: whole, as a file that is read from where it stands, or in pieces of any size."""


class Cursor(NamedTuple):
    """A place in history. Each part is an unsigned 64-bit number; `branch` uses all 64."""

    epoch: int = 0
    position: int = 0
    branch: int = 0


@dataclass(frozen=True, slots=True)
class Entry:
    """One command, in its place in the log."""

    cursor: Cursor
    command: bytes
    timestamp: datetime
    """In UTC. The same on every member, and never earlier than that of the entry before."""
    speculative: bool = False
    """It may yet be rolled back. The state must not depend on this: members see it differently."""
    version: int = 1
    """The group's app version at this place in the log. Give the command the meaning that it had then."""


@dataclass(frozen=True, slots=True)
class Tick:
    """The news that a deadline has come. Like a command, it has one place in the log for all members."""

    cursor: Cursor
    timestamp: datetime
    """In UTC, on the clock of the entries' timestamps."""
    speculative: bool = False
    version: int = 1
    """The group's app version at this place in the log."""


@dataclass(frozen=True, slots=True)
class Migration:
    """The place in the log, the same for all members, at which the group's app version rises."""

    cursor: Cursor
    timestamp: datetime
    """In UTC, on the clock of the entries' timestamps."""
    version: int
    """The version that this migration is for. One rise may pass several, which then share a cursor."""


class Snapshot(io.BufferedReader):
    """A file of the bytes that some member's `StateMachine.snapshot` produced.

    If they break off, reading raises `OSError`; it never just ends early. To test a state machine
    without a group, make one from bytes.
    """

    def __init__(self, cursor: Cursor, content: bytes | io.RawIOBase) -> None:
        super().__init__(io.BytesIO(content) if isinstance(content, bytes) else content)
        self.cursor = cursor
        """The last entry that the state includes."""


class StateMachine(ABC, Generic[Output_co]):
    """A state that changes only by applying the log. The type parameter is what `apply` returns.

    All methods but `restore` run on the event loop and hold it up, so keep them short. An exception
    from any but `snapshot` stops the replica.
    """

    @abstractmethod
    def apply(self, entry: Entry) -> Output_co:
        """Applies one command, and returns the result for its proposer.

        The new state must follow from the old one and the entry alone: no clock, no randomness, no
        order of a set. Answer a malformed command; don't raise.
        """

    @abstractmethod
    def snapshot(self) -> Frozen:
        """Freezes the state as it is now.

        A file or an iterable is read on another thread while later entries are applied, and then
        closed. So this may return a generator over a frozen copy, but must not itself `yield`.
        """

    @abstractmethod
    def restore(self, snapshot: Snapshot | None) -> None:
        """Replaces the whole state with a snapshot's, or with the empty state.

        It runs on another thread and may block; no other method or reader runs meanwhile. If the
        snapshot breaks off, let the exception pass: `restore` is called again.
        """

    def state_hash(self) -> bytes | None:
        """At most 64 bytes that are equal for equal states.

        Members compare them, which catches an `apply` that is not deterministic.
        """
        return None

    def durable(self) -> Cursor | None:
        """For an app with its own durable state: the cursor that it stored, atomically, with that state.

        The replica starts after it, and the sidecar keeps the log that follows it.
        """
        return None

    def storage_name(self) -> str | None:
        """For an app with its own durable state: a name for where that is, such as its path.

        The sidecar refuses a second replica with the same name, since both would apply the log to it.
        """
        return None

    def flush(self) -> None:
        """The moment for a durable app to commit its own transaction.

        Called after each batch of entries, if all that was applied is committed.
        """
        return

    def checkpoint(self) -> Callable[[], object] | None:
        """Called before speculative entries are applied. Returns a function that undoes them.

        Without one, a rollback restores the last snapshot and replays the log.
        """
        return None

    def next_deadline(self) -> datetime | None:
        """The earliest time at which the state wants a `tick`, with a time zone.

        Keep deadlines in the state, and compute them from the entries' timestamps.
        """
        return None

    def tick(self, tick: Tick) -> None:
        """Acts on all that is due at `tick.timestamp`. It is called only if `next_deadline` is due.

        It must be as deterministic as `apply`. A durable app stores `tick.cursor` as it does an entry's.
        """
        raise NotImplementedError("a state that has a deadline must implement tick")

    def migrations(self) -> Mapping[int, Callable[[Migration], object]]:
        """For each version that needs it, a function that changes the state from that of the version before.

        The versions are from 2 through `Options.version`. The empty state is of version 1, so a new group
        runs them too. A migration must be as deterministic as `apply`, and a durable app stores its `cursor`
        as it does an entry's.
        """
        return {}
