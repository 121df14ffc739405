"""Tests a state machine in this process, with no sidecar, no network and no waiting.

    def test_a_seat_is_free_again_after_its_time():
        with Group(Seats) as group:
            assert group.execute(b"12 60") == "held"
            group.advance(60)
            assert group.execute(b"12 60") == "held"

Besides what the test asserts, each step checks that the state machine is deterministic, and that its
snapshots hold all of its state. If not, the step raises `CheckFailed`.
"""

# Inside, `_group` keeps the log and the clock, and `_member` takes one replica through a step. `_seen` is
# what replicas are compared by, `_watch` notices clocks and random numbers, and `_replay` runs the log again.

from ._group import Group
from ._seen import CheckFailed

__all__ = ["CheckFailed", "Group"]
