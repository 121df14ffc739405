"""The guide's state machine in the SDK's test kit. Run it with: pytest examples/guide/python"""

from frappe_sdk.testing import Group

from seats import Seats


def test_a_seat_is_taken_until_its_time_is_up() -> None:
    with Group(Seats) as group:
        assert group.execute(b"12 60") == "held"
        assert group.execute(b"13 90") == "held"
        group.advance(59)
        assert group.execute(b"12 60") == "taken"
        group.advance(1)
        assert group.read(lambda seats: list(seats.held_until)) == [13]
        assert group.execute(b"12 60") == "held"


def test_a_malformed_command_is_answered_and_holds_nothing() -> None:
    with Group(Seats) as group:
        for command in b"", b"12", b"twelve 5", b"\xff", b"12 " + b"9" * 30:
            assert group.execute(command) == "malformed"
        assert group.read(lambda seats: seats.held_until) == {}
