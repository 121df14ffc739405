"""The test kit: what it does for a sound state machine, and each fault that it must catch."""

import json
import logging
import random
import secrets
import time
import uuid
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta
from functools import partial
from time import time as wall_clock

import pytest
from frappe_sdk import Cursor, Failed, StateMachine, Stopped
from frappe_sdk.testing import CheckFailed, Group

from letters import Alarms, Durable, Letters

# For the tests that are not about other processes, which take a while to start.
Local = partial(Group, hash_seeds=())


class Notes(StateMachine[object]):
    """Keeps what `note` makes of each entry."""

    def __init__(self, note=None):
        self.notes, self._note = [], note

    def apply(self, entry):
        self.notes.append(self._note(entry) if self._note else entry.command.decode())
        return len(self.notes)

    def snapshot(self):
        return json.dumps(self.notes).encode()

    def restore(self, snapshot):
        self.notes = json.load(snapshot)


def noting(note, **options):
    return Local(partial(Notes, note), **options)


def test_one_replica_never_restores_one_at_every_step_and_one_at_some_and_all_are_closed():
    made, closed = [], []

    class Tracked(Letters):
        def __init__(self):
            super().__init__()
            made.append(self)

        def close(self):
            closed.append(self)

    with Local(Tracked) as group:
        assert [group.execute(b"a") for _ in range(6)] == [1, 2, 3, 4, 5, 6]
        assert (group.read(lambda state: state.text), group.cursor().position) == (b"aaaaaa", 6)
    lives = sorted((state.restores, state.applies) for state in made)
    assert lives == [(0, 1), (0, 3), (0, 6), (1, 0), (1, 0), *[(1, 1)] * 5, (1, 3)]
    assert sorted(map(id, closed)) == sorted(map(id, made))


def test_the_clock_moves_only_when_told_and_each_tick_comes_at_its_deadline():
    ticks = set()

    class Noted(Alarms):
        def tick(self, tick):
            super().tick(tick)
            ticks.add((tick.cursor.position, (tick.timestamp - start).total_seconds()))

    with Local(Noted, now=(start := datetime(2001, 2, 3, tzinfo=UTC))) as group:
        for millis in b"3000", b"1000", b"1000", b"-5", b"9000":
            group.execute(millis)
        assert (ticks, group.now) == (set(), start)
        group.advance(timedelta(seconds=2))
        group.advance(1)
        assert sorted(ticks) == [(6, 0), (7, 1), (8, 1), (9, 3)] and group.now == start + timedelta(seconds=3)


@pytest.mark.parametrize(
    "clock",
    [
        lambda: int(time.time()),
        lambda: int(wall_clock()) // 3600,
        lambda: time.time_ns(),
        lambda: datetime.now(UTC).year,
        lambda: date.today().year,
    ],
)
def test_a_wall_clock_is_caught_however_coarse_it_is(clock):
    with pytest.raises(CheckFailed) as failure:
        noting(lambda _: clock()).execute(b"stamp")
    assert str(failure.value).startswith(
        "the app read the wall clock at position 1, the command b'stamp'\n"
        f"  in {__file__}:{clock.__code__.co_firstlineno}\n"
    )


@pytest.mark.parametrize(
    "draw",
    [
        lambda: random.random() < 2,
        lambda: random.choice("ab"),
        lambda: uuid.uuid4().hex,
        lambda: secrets.token_hex(),
    ],
)
def test_a_random_number_is_caught_even_if_all_replicas_draw_the_same(draw):
    with pytest.raises(CheckFailed, match="drew a random number at position 1, the command b'draw'"):
        noting(lambda _: draw()).execute(b"draw")


def test_a_random_number_from_any_other_source_is_caught_by_comparing():
    with pytest.raises(CheckFailed, match=r"(?s)the snapshot differs at position 1.*random number"):
        noting(lambda _: random.Random().getrandbits(128)).execute(b"draw")


def test_a_log_line_a_seeded_generator_and_a_clock_that_is_excused_are_no_faults(caplog):
    def note(entry):
        logging.warning("applying")
        return random.Random(entry.command).random()

    with noting(note) as group, noting(lambda _: time.time() > 0, watch_calls=False) as excused:
        assert group.execute(b"a") == excused.execute(b"a") == 1
    assert caplog.text.count("applying") == 3


class Raffle(Notes):
    """Its snapshots are canonical, and still its results depend on the order of a set."""

    def apply(self, entry):
        super().apply(entry)
        return list(set(entry.command.decode().split()))


def test_the_order_of_a_set_is_caught_in_another_process():
    with pytest.raises(CheckFailed) as failure, Group(Raffle) as group:
        group.execute(b"one")
        group.execute(b"ann bob cat dan eve")
    assert str(failure.value).startswith(
        "the result differs at position 2, the command b'ann bob cat dan eve'"
    )
    assert "PYTHONHASHSEED" in str(failure.value) and "the order of a set" in str(failure.value)


def test_the_order_of_a_dict_that_a_restore_changes_is_caught():
    class Queue(Notes):
        def __init__(self):
            self.notes = {}

        def apply(self, entry):
            self.notes[entry.command.decode()] = True
            return next(iter(self.notes))

        def snapshot(self):
            return json.dumps(self.notes, sort_keys=True).encode()

    group = Local(Queue)
    assert group.execute(b"bob") == group.execute(b"ann") == "bob"
    with pytest.raises(CheckFailed, match=r"(?s)'bob'\n  restored: 'ann'.*whose order a restore changes"):
        group.execute(b"cat")


class Forgetful(Notes):
    """`last` is not in the snapshot."""

    last = None

    def apply(self, entry):
        before, self.last = self.last, entry.command
        return before


def test_a_field_that_the_snapshot_lacks_is_caught_by_the_next_result():
    group = Local(Forgetful)
    group.execute(b"a")
    with pytest.raises(CheckFailed) as failure:
        group.execute(b"b")
    *lines, causes = str(failure.value).splitlines()
    assert lines == [
        "the result differs at position 2, the command b'b'",
        "  never restored: b'a'",
        "  restored: None",
    ]
    assert "a field that snapshot or restore leaves out" in causes
    with pytest.raises(RuntimeError, match="has failed a check"):
        group.execute(b"c")


def test_a_field_that_the_snapshot_lacks_is_caught_by_a_read_a_hash_or_a_deadline():
    class Hashed(Forgetful):
        def state_hash(self):
            return self.last

    class Timed(Alarms):
        def snapshot(self):
            return b"[]"

    group = Local(Forgetful)
    group.execute(b"a")
    with pytest.raises(CheckFailed, match="the answer to a read differs after position 1"):
        group.read(lambda state: state.last)
    for state, what in (Hashed, "state hash"), (Timed, "next deadline"):
        with pytest.raises(CheckFailed, match=f"the {what} differs at position 1"):
            Local(state).execute(b"5")


class Tags(Notes):
    """Its state is sound, and its snapshot is not canonical."""

    def snapshot(self):
        return json.dumps(list(set(self.notes))).encode()


def sorted_tags(snapshot):
    return sorted(json.loads(snapshot))


def test_snapshots_that_are_not_canonical_can_be_decoded_or_left_out():
    def run(**options):
        with Group(Tags, **options) as group:
            return [group.execute(name) for name in (b"ann", b"bob", b"cat", b"dan", b"eve")][-1]

    with pytest.raises(CheckFailed, match=r"(?s)the snapshot differs.*compare_snapshots"):
        run()
    assert run(compare_snapshots=sorted_tags) == run(compare_snapshots=False) == 5


def test_a_difference_in_a_long_snapshot_is_shown_at_its_place():
    counter = iter(range(3))
    with pytest.raises(
        CheckFailed, match=r"never restored: \.\.\.x{60}0y{59}\.\.\.\n  restored: \.\.\.x{60}1"
    ):
        noting(lambda _: f"{'x' * 9000}{next(counter)}{'y' * 9000}").execute(b"a")


@dataclass
class Receipt:
    names: set[str]


class Plain:
    def __init__(self, notes):
        self.notes, self.itself = notes, self


class Rich(Notes):
    def apply(self, entry):
        super().apply(entry)
        return Receipt(set(self.notes)), Plain(self.notes), ValueError("no"), float("nan"), entry.timestamp


def test_results_are_compared_by_what_they_hold_at_their_step():
    with Group(Rich) as group:
        receipts = [group.execute(name * 3000)[0] for name in (b"a", b"b", b"c", b"d")]
    assert [len(receipt.names) for receipt in receipts] == [1, 2, 3, 4]


def test_an_exception_names_its_step_and_is_the_cause():
    class Unreadable(Letters):
        def restore(self, snapshot):
            raise EOFError

    with pytest.raises(
        CheckFailed, match=r"AssertionError\(\) at position 1, the command b'poison'"
    ) as failure:
        Local(Letters).execute(b"poison")
    assert type(failure.value.__cause__) is AssertionError
    with pytest.raises(CheckFailed, match=r"EOFError\(\) in restore, with the snapshot of position 1"):
        Local(Unreadable).execute(b"a")


def test_a_tick_that_leaves_its_deadline_is_caught():
    class Stuck(Alarms):
        def tick(self, tick):
            pass

    group = Local(Stuck)
    group.execute(b"1")
    with pytest.raises(CheckFailed, match="the ticks do not end"):
        group.advance(1)


class Second(Notes):
    """From version 2 on, notes are in upper case. Its snapshots have a new form, and it reads both."""

    def apply(self, entry):
        self.notes.append(entry.command.decode().upper() if entry.version >= 2 else entry.command.decode())
        return len(self.notes)

    def migrations(self):
        return {2: lambda migration: self.notes.append(f"migrated at {migration.cursor.position}")}

    def snapshot(self):
        return json.dumps({"notes": self.notes}).encode()

    def restore(self, snapshot):
        saved = json.load(snapshot)
        self.notes = saved["notes"] if isinstance(saved, dict) else saved


class Hasty(Second):
    """It takes every entry for one of version 2."""

    def apply(self, entry):
        return super().apply(replace(entry, version=2))


def notes(group):
    return group.read(lambda state: state.notes)


def test_a_new_group_runs_the_migrations_and_one_that_starts_lower_runs_them_at_the_rise():
    with Local(Second, 2) as group:
        group.execute(b"a")
        assert (notes(group), group.version) == (["migrated at 1", "A"], 2)
    with Local(Second, 3, start_version=1) as group:
        group.execute(b"a")
        group.raise_version(2)
        group.raise_version(3)
        group.execute(b"b")
        assert (notes(group), group.cursor().position) == (["a", "migrated at 2", "B"], 3)


def test_new_code_takes_over_from_the_old_codes_log_and_snapshot():
    with Group(Notes) as group:
        group.execute(b"a")
        group.raise_version(2, Second)
        group.execute(b"b")
        assert notes(group) == ["a", "migrated at 2", "B"]
        group.raise_version(3, Hasty, oldest_version=2)
        group.execute(b"c")
        assert notes(group) == ["a", "migrated at 2", "B", "C"]


def test_new_code_that_changes_what_old_entries_did_is_caught():
    class Counting(Notes):
        def apply(self, entry):
            return super().apply(entry) + 1

    for new, message in [
        (Counting, r"the result differs at position 1, the command b'a'\n  old code: 1\n  new code: 2"),
        (Hasty, r"(?s)the snapshot differs after position 1, as the new code takes over.*wait for the new"),
    ]:
        group = Local(Notes)
        group.execute(b"a")
        with pytest.raises(CheckFailed, match=message):
            group.raise_version(2, new)


def test_a_durable_state_whose_migration_stores_no_cursor_is_caught():
    class Careless(Durable):
        def migrations(self):
            return {2: lambda _: None}

    group = Local(lambda: Careless({}), 2, start_version=1)
    group.execute(b"a")
    with pytest.raises(
        CheckFailed, match="cursor stayed behind at position 2, the migration from version 1 to 2"
    ):
        group.raise_version(2)


def test_a_wrong_use_is_refused():
    one = Letters()
    for kind, message, use in [
        (TypeError, r"hash_seeds=\(\)", lambda: Group(lambda: Letters())),
        (ValueError, "a new state each time", lambda: Local(lambda: one)),
        (ValueError, "an empty state", lambda: Local(lambda: Durable({"cursor": Cursor(1, 1, 1)}))),
        (ValueError, "at least 2 replicas", lambda: Local(Letters, replicas=1)),
        (ValueError, "time zone", lambda: Local(Letters, now=datetime(2030, 1, 1))),
        (ValueError, "from 1 to 2, not 3", lambda: Local(Letters, 2, start_version=3)),
        (Stopped, "which is 1, not for 2", lambda: Local(Second)),
        (ValueError, "cannot fall", lambda: Local(Letters, 2).raise_version(1)),
        (ValueError, "needs make_state", lambda: Local(Letters).raise_version(2)),
        (ValueError, "cannot go back", lambda: Local(Letters).advance(-1)),
        (TypeError, "must be bytes", lambda: Local(Letters).execute("text")),
        (Failed, "a command may have", lambda: Local(Letters).execute(bytes(3 << 20))),
    ]:
        with pytest.raises(kind, match=message):
            use()
