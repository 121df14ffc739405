"""How a replica is set up."""

import os
from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Options:
    endpoint: str = field(default_factory=lambda: os.environ.get("FRAPPE_ENDPOINT", "127.0.0.1:7070"))
    """The sidecar's HOST:PORT or unix:PATH."""
    version: int = 1
    """The app's version. Raise it with each change to what a command, a tick or a snapshot means.

    The group's version follows once every member's app has it. An app that is older than that is refused.
    """
    oldest_version: int = 1
    """The lowest version whose entries the app can still apply. It is refused if it would need older ones."""
    speculative: bool = False
    """Apply speculative entries too, and roll them back if their branch dies."""
    session_idle_seconds: int = 600
    """The replica's session expires after this long without a command, and the sidecar opens another.

    An app that ends without `close` leaves one behind for as long, and a group has room for 4,096. It must
    be from 1 to 86,400.
    """
    timeout: float = 30
    """How many seconds a call waits for the sidecar and a quorum."""
    hash_every: int = 1024
    """The state is hashed at each multiple of this position, and when the log is at rest.

    Use the same number on every member; 0 means only at rest.
    """
