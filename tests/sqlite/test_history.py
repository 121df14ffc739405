"""The checker of the nemesis test accepts good histories, and rejects each kind of bad one."""

import pytest

from history import Operation, check_counter


def increment(id, called, returned, value):
    return Operation(id, "increment", called, returned, value=value)


def unanswered(id, called):
    return Operation(id, "increment", called)


def read(called, returned, value):
    return Operation("read", "read", called, returned, value=value)


def test_overlapping_and_unanswered_increments_may_fall_either_way():
    check_counter([increment("a", 0, 9, 1)], [read(1, 2, 0), read(3, 4, 1)], {"a": 1})
    check_counter([unanswered("a", 0)], [read(1, 2, 0), read(3, 4, 1)], {"a": 1})
    check_counter([unanswered("a", 0), increment("b", 1, 2, 1)], [read(3, 4, 1)], {"b": 1})


BAD = {
    "lost": ([increment("a", 0, 1, 1)], [], {}),
    "refused but stored": ([Operation("a", "increment", 0, 1, "IOERR")], [], {"a": 1}),
    "never written": ([], [], {"a": 1}),
    "lost update": ([increment("a", 0, 5, 1), increment("b", 1, 4, 1)], [], {"a": 1, "b": 1}),
    "wrong answer": ([increment("a", 0, 1, 2)], [], {"a": 1}),
    "reordered": ([increment("a", 0, 1, 2), increment("b", 2, 3, 1)], [], {"a": 2, "b": 1}),
    "stale read": ([increment("a", 0, 1, 1)], [read(2, 3, 0)], {"a": 1}),
    "early read": ([unanswered("a", 2)], [read(0, 1, 1)], {"a": 1}),
    "dirty read": ([unanswered("a", 0)], [read(1, 2, 1)], {}),
    "read that goes back": ([unanswered("a", 0)], [read(1, 2, 1), read(3, 4, 0)], {"a": 1}),
}


@pytest.mark.parametrize("kind", BAD)
def test_a_bad_history_is_rejected(kind):
    with pytest.raises(AssertionError):
        check_counter(*BAD[kind])
