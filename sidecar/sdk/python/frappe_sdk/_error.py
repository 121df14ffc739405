"""Why a call failed, and what became of its command."""

from enum import Enum


class Outcome(Enum):
    """What became of a command whose call failed."""

    UNKNOWN = 0
    """It may have committed, or may yet."""
    NOT_COMMITTED = 1
    """It did not commit and never will."""
    COMMITTED = 2


class Reason(Enum):
    """Why the sidecar failed a call, as in log.proto. One that this release lacks is `UNSPECIFIED`."""

    UNSPECIFIED = 0
    INVALID_REQUEST = 1
    TOO_LARGE = 2
    OVERLOADED = 3
    DISK_FULL = 4
    SESSION_EXPIRED = 5
    SEQUENCE_SKIPPED = 6
    CURSOR_FORGOTTEN = 7
    BAD_CURSOR = 8
    UNAVAILABLE = 9
    NO_SNAPSHOT = 10
    DAMAGED = 11
    LEVEL_TOO_LOW = 12
    STORAGE_IN_USE = 13
    APP_VERSION = 14


class Error(Exception):
    """Any failure of a replica's call."""

    outcome = Outcome.UNKNOWN


class Failed(Error):
    """The request was refused or could not be served, and retrying would not fix that, or did not in time."""

    def __init__(self, reason: Reason, outcome: Outcome, message: str) -> None:
        super().__init__(message)
        self.reason, self.outcome = reason, outcome


class Timeout(Error):
    """Nothing came of the request within `Options.timeout`."""

    def __str__(self) -> str:
        return "no answer in time: the sidecar is down or cannot serve, or the group has no quorum"


class ResultLost(Error):
    """The command committed, but this member did not apply it: a snapshot held it, or it was skipped."""

    outcome = Outcome.COMMITTED

    def __str__(self) -> str:
        return "the command committed, but its result is not known on this member"


class Interrupted(Error):
    """The group began a new epoch, or forgot the session, while the command was under way."""

    def __str__(self) -> str:
        return "the command may have committed: a restore, a recovery or the loss of its session cut it off"


class LeaseLost(Error):
    """The lease ran out before its task ended, so another member may hold it now."""

    def __str__(self) -> str:
        return f"the lease {super().__str__()!r} was lost"


class Stopped(Error):
    """The replica could not start, or cannot go on. The process should exit."""

    def __str__(self) -> str:
        return f"the replica has stopped: {super().__str__()}"
