"""The test kit's group: one log, a clock that moves only when it is told to, and the replicas."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any, Generic, Self, TypeVar, cast

from .._app import Cursor, Entry, StateMachine, Tick
from .._commands import check_command
from .._replica import State_co, check_methods
from .._versions import check_versions, migrated_versions
from ._member import App, Member, Rise, Saved, Step, place_of
from ._replay import check_portable, replay_elsewhere
from ._seen import CheckFailed, Rivals, Seen, describe

T = TypeVar("T")

START = datetime(2030, 1, 1, tzinfo=UTC)

# A state may handle one due timer with each tick, but one that is still due after so many is stuck.
MAX_TICKS_AT_ONE_TIME = 1000

_RESTORED = Rivals(
    "never restored",
    "restored",
    "a field that snapshot or restore leaves out; a dict or a set whose order a restore changes; a clock or a"
    " random number; state outside the object, such as in a global variable or a list of the class",
)
_RELEASES = Rivals(
    "old code",
    "new code",
    "a change to apply, tick or state_hash that does not wait for the new version",
)
_TAKEN_OVER = Rivals(
    "new code that has replayed the log",
    "new code that has restored the old code's snapshot",
    "a restore that misreads old snapshots; a change to apply or tick that does not wait for the new version",
)
_PROCESS_CAUSES = (
    "the order of a set, or the built-in hash(), which differ between processes; something that the test has"
    " patched in this process only"
)


class Group(Generic[State_co]):
    """Several replicas of a state machine, which are compared after each step. Use it in a `with` block.

    The first replica never restores. The second is replaced after every step by a fresh state that restores
    its snapshot, the third after every third step, and so on. At the end of the block, other processes
    replay the log. A state that has a method `close` is closed when it is replaced, and at the end.
    """

    def __init__(
        self,
        make_state: Callable[[], State_co],
        version: int = 1,
        *,
        start_version: int | None = None,
        replicas: int = 3,
        now: datetime = START,
        compare_snapshots: bool | Callable[[bytes], object] = True,
        watch_calls: bool = True,
        hash_seeds: Iterable[int] = (1, 2),
    ) -> None:
        """
        Args:
            make_state: Makes an empty state. A durable one needs a new storage each time.
            version: The app's version. Like any new group, this one rises to it and runs the migrations.
            start_version: Rise only to this version, and leave the rest to `raise_version`.
            replicas: At least 2.
            now: The time at which the clock starts, with a time zone.
            compare_snapshots: For an app whose equal states may have different snapshots: `False`, or a
                function such as `json.loads` that turns a snapshot into a value to compare.
            watch_calls: Fail if a step reads the wall clock or draws a random number, other than for logging.
            hash_seeds: Replay the log in one other process for each `PYTHONHASHSEED` in this.
        """
        start_version = version if start_version is None else start_version
        if not 1 <= start_version <= version:
            raise ValueError(f"the group must start at a version from 1 to {version}, not {start_version}")
        if replicas < 2:
            raise ValueError(f"it takes at least 2 replicas to compare them, not {replicas}")
        if now.utcoffset() is None:
            raise ValueError("now must have a time zone")
        self._now, self._version, self._cursor = now.astimezone(UTC), 1, Cursor()
        self._watch_calls, self._hash_seeds = watch_calls, tuple(hash_seeds)
        # The log since the snapshot `_base`, with what the first replica showed after each step.
        self._base: Saved | None = None
        self._log: list[tuple[Step, Seen]] = []
        self._members: list[Member] = []
        self._is_closed = False
        with self._closing_on_failure():
            self._install(App(make_state, compare_snapshots), version)
            for _ in range(replicas - 1):
                self._add(Member(self._app))
        self.raise_version(start_version)

    @property
    def now(self) -> datetime:
        """The timestamp that the next command gets."""
        return self._now

    @property
    def version(self) -> int:
        """The group's app version."""
        return self._version

    def cursor(self) -> Cursor:
        return self._cursor

    def execute(self: "Group[StateMachine[T]]", command: bytes) -> T:
        """Applies a command on all replicas, and returns the result."""
        check_command(command)
        self._commit(Entry(self._next_cursor(), command, self._now, version=self._version))
        return cast(T, self._members[0].output)

    def read(self, query: Callable[[State_co], T]) -> T:
        """Runs the query on all replicas, compares what it returns, and returns that."""
        self._check_open()
        first, *others = (query(cast(State_co, member.state)) for member in self._members)
        with self._closing_on_failure():
            place = f"after position {self._cursor.position}"
            for other in others:
                _RESTORED.compare_texts(place, "answer to a read", describe(first), describe(other))
        return first

    def advance(self, time: timedelta | float) -> None:
        """Moves the clock on by so many seconds. Each tick that is due by then comes at its deadline.

        Ticks come at no other time, so `advance(0)` is for a deadline that has passed already.
        """
        self._check_open()
        end = self._now + (time if isinstance(time, timedelta) else timedelta(seconds=time))
        if end < self._now:
            raise ValueError("the clock cannot go back")
        ticks = 0
        while (deadline := self._members[0].state.next_deadline()) is not None and deadline <= end:
            if deadline > self._now:
                self._now, ticks = deadline.astimezone(UTC), 0
            self._commit(tick := Tick(self._next_cursor(), self._now, version=self._version))
            if (ticks := ticks + 1) > MAX_TICKS_AT_ONE_TIME:
                self._close_members()
                raise CheckFailed(
                    f"the ticks do not end {place_of(tick)}\n"
                    "A tick must remove or move each deadline that is due."
                )
        self._now = end

    def raise_version(
        self, version: int, make_state: Callable[[], StateMachine[Any]] | None = None, oldest_version: int = 1
    ) -> None:
        """Raises the group's version, and runs the migrations that this passes.

        With `make_state`, a new release of that version first takes over, as in a rollout. One of its
        replicas replays the log and must do at each step what the old code did, unless `oldest_version` says
        that it no longer can. The others restore the old code's snapshot. To compare two releases of one
        version, pass the version that the group has.
        """
        self._check_open()
        if version < self._version:
            raise ValueError(f"the version cannot fall from {self._version} to {version}")
        if make_state:
            check_versions(version, oldest_version)
            if self._log and oldest_version > self._version:
                raise ValueError(f"a group of version {self._version} would refuse that oldest_version")
            with self._closing_on_failure():
                self._roll_out(replace(self._app, make_state=make_state), version, oldest_version)
        elif version > self._app_version:
            raise ValueError(
                f"the app is of version {self._app_version}, so version {version} needs make_state"
            )
        previous, self._version = self._version, version
        if any(previous < each <= version for each in self._migrated_versions):
            self._commit(Rise(self._next_cursor(), self._now, previous, version))

    def close(self) -> None:
        """Closes the states, and has the other processes replay the log."""
        if self._is_closed:
            return
        self._close_members()
        steps = [step for step, _ in self._log]
        for seed in self._hash_seeds if steps else ():
            rivals = Rivals("this process", f"one with PYTHONHASHSEED={seed}", _PROCESS_CAUSES)
            replayed = replay_elsewhere(seed, self._app, self._base, steps)
            for (step, ours), theirs in zip(self._log, replayed, strict=True):
                rivals.compare(place_of(step), ours, theirs)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if failure:
            self._close_members()
        self.close()

    def _install(self, app: App, version: int) -> None:
        """Makes the first replica of this code, and refuses what `Replica.start` would."""
        if self._hash_seeds:
            check_portable(app)
        self._app, self._app_version = app, version
        self._add(first := Member(app, self._base))
        check_methods(first.state)
        self._migrated_versions = migrated_versions(first.state, version)

    def _add(self, member: Member) -> None:
        if any(member.state is other.state for other in self._members):
            raise ValueError("make_state must make a new state each time")
        self._members.append(member)

    def _next_cursor(self) -> Cursor:
        return Cursor(epoch=1, position=self._cursor.position + 1, branch=1)

    def _commit(self, step: Step) -> None:
        self._check_open()
        self._cursor, place = step.cursor, place_of(step)
        with self._closing_on_failure():
            expected = self._members[0].take(step, self._watch_calls)
            for index, member in enumerate(self._members[1:], 1):
                _RESTORED.compare(place, expected, member.take(step))
                if step.cursor.position % (2 * index - 1) == 0:
                    self._members[index] = fresh = Member(self._app, member.saved)
                    member.close()
                    _RESTORED.compare(place, expected._replace(result=""), fresh.look(place))
        self._log.append((step, expected.abridged()))

    def _roll_out(self, app: App, version: int, oldest_version: int) -> None:
        count, saved = len(self._members), self._members[0].saved if self._cursor.position else None
        place = f"after position {self._cursor.position}, as the new code takes over"
        old = self._members[0].look(place)
        if any(step.version < oldest_version for step, _ in self._log):
            self._base, self._log = saved, []
        while self._members:
            self._members.pop().close()

        # The new code may encode its snapshots in a new way, so only its own are compared with each other.
        self._install(app, version)
        first = self._members[0]
        for index, (step, expected) in enumerate(self._log):
            seen = first.take(step, self._watch_calls).abridged()
            _RELEASES.compare(place_of(step), expected._replace(snapshot=seen.snapshot), seen)
            self._log[index] = step, seen
        new = first.look(place)
        _RELEASES.compare(place, old._replace(snapshot=new.snapshot), new)
        for _ in range(count - 1):
            self._add(member := Member(app, saved))
            _TAKEN_OVER.compare(place, new, member.look(place))

    def _check_open(self) -> None:
        if self._is_closed:
            raise RuntimeError("the group has been closed, or has failed a check")

    @contextmanager
    def _closing_on_failure(self) -> Iterator[None]:
        """After a failure the replicas are at different places, so no later check would mean anything."""
        try:
            yield
        except BaseException:
            self._close_members()
            raise

    def _close_members(self) -> None:
        self._is_closed = True
        while self._members:
            self._members.pop().close()
