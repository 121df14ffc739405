"""What a Python app imports to replicate its state.

Subclass `StateMachine` and hand an instance to `Replica.start`. The replica then follows the group's
log through the local sidecar and applies every command to the state, whoever proposed it.
`Replica.execute` proposes a command and returns what `apply` made of it, and `Replica.read` reads the
state linearizably.
"""

# Inside, the tasks share one `Shared`: `_follow` applies the log, `_propose` sends commands, `_barrier`
# serves readers and `_report` tells the sidecar how far the app has come. Each reconnects by itself.
# What they must remember is in two plain values, `Machine` and `Commands`. Each module has a twin of the
# same name in the Rust SDK: fix a fault in both.

from ._app import Cursor, Entry, Frozen, Snapshot, StateMachine
from ._commands import MAX_COMMAND_BYTES
from ._error import Error, Failed, Interrupted, Outcome, Reason, ResultLost, Stopped, Timeout
from ._log_pb2 import StatusResponse as Status
from ._replica import Replica
from ._shared import Options

__all__ = [
    "MAX_COMMAND_BYTES",
    "Cursor",
    "Entry",
    "Error",
    "Failed",
    "Frozen",
    "Interrupted",
    "Options",
    "Outcome",
    "Reason",
    "Replica",
    "ResultLost",
    "Snapshot",
    "StateMachine",
    "Status",
    "Stopped",
    "Timeout",
]
