"""Checks what an app says of its versions, so that a mistake shows at its start and not in a rollout."""

import inspect
from collections.abc import Mapping

from ._app import StateMachine
from ._error import Stopped

# The sidecar's limits.
MAX_VERSION = 2**64 - 1
MAX_MIGRATIONS = 1024


def check_versions(version: int, oldest_version: int) -> None:
    """As for the sidecar, 0 means 1."""
    if not 0 <= version <= MAX_VERSION:
        raise Stopped(f"version must be from 1 to {MAX_VERSION}, not {version}")
    if not 0 <= oldest_version <= max(version, 1):
        raise Stopped(f"oldest_version must be from 1 to the app's version, {version}, not {oldest_version}")


def migrated_versions(state: StateMachine[object], version: int) -> list[int]:
    """The versions for which the state has a migration, lowest first."""
    migrations = state.migrations() if callable(state.migrations) else None
    if not isinstance(migrations, Mapping):
        raise TypeError("migrations must be a method that returns a mapping from versions to functions")
    if len(migrations) > MAX_MIGRATIONS:
        raise Stopped(f"an app may have {MAX_MIGRATIONS} migrations, not {len(migrations)}")
    for target, migrate in migrations.items():
        if not isinstance(target, int) or not 2 <= target <= version:
            raise Stopped(
                f"a migration must be for a version from 2 through the app's version, which is {version},"
                f" not for {target!r}"
            )
        # The body of any of these would not run when it is called, and the state would silently be wrong.
        deferred = inspect.iscoroutinefunction, inspect.isasyncgenfunction, inspect.isgeneratorfunction
        if not callable(migrate) or any(is_deferred(migrate) for is_deferred in deferred):
            raise TypeError(f"the migration for version {target} must be a plain function")
    return sorted(migrations)
