"""What a Python app imports to replicate its state.

Subclass `StateMachine` and hand an instance to `Replica.start`. The replica then follows the group's
log through the local sidecar and applies every command to the state, whoever proposed it.
`Replica.execute` proposes a command and returns what `apply` made of it, and `Replica.read` reads the
state linearizably. This interface is for asyncio, and `frappe_sdk.blocking` has the one for threads.
`frappe_sdk.testing` tests a state machine without a sidecar.
"""

# Inside, `_attach` keeps one stream to the sidecar open, and `_steps` carries out what arrives on it.
# log.proto describes that stream. What must outlast it is in `Shared`.

from ._app import Cursor, Entry, Frozen, Migration, Snapshot, StateMachine, Tick
from ._commands import MAX_COMMAND_BYTES
from ._error import Error, Failed, Interrupted, LeaseLost, Outcome, Reason, ResultLost, Stopped, Timeout
from ._leases import Lease, Token
from ._log_pb2 import StatusResponse as Status
from ._options import Options
from ._replica import Replica

__all__ = [
    "MAX_COMMAND_BYTES",
    "Cursor",
    "Entry",
    "Error",
    "Failed",
    "Frozen",
    "Interrupted",
    "Lease",
    "LeaseLost",
    "Migration",
    "Options",
    "Outcome",
    "Reason",
    "Replica",
    "ResultLost",
    "Snapshot",
    "StateMachine",
    "Status",
    "Stopped",
    "Tick",
    "Timeout",
    "Token",
]
