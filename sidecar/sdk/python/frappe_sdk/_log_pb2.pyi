import datetime

from google.protobuf import timestamp_pb2 as _timestamp_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Outcome(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    OUTCOME_UNKNOWN: _ClassVar[Outcome]
    OUTCOME_NOT_COMMITTED: _ClassVar[Outcome]
    OUTCOME_COMMITTED: _ClassVar[Outcome]

class Reason(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    REASON_UNSPECIFIED: _ClassVar[Reason]
    REASON_INVALID_REQUEST: _ClassVar[Reason]
    REASON_TOO_LARGE: _ClassVar[Reason]
    REASON_OVERLOADED: _ClassVar[Reason]
    REASON_DISK_FULL: _ClassVar[Reason]
    REASON_SESSION_EXPIRED: _ClassVar[Reason]
    REASON_SEQUENCE_SKIPPED: _ClassVar[Reason]
    REASON_CURSOR_FORGOTTEN: _ClassVar[Reason]
    REASON_BAD_CURSOR: _ClassVar[Reason]
    REASON_UNAVAILABLE: _ClassVar[Reason]
    REASON_NO_SNAPSHOT: _ClassVar[Reason]
    REASON_DAMAGED: _ClassVar[Reason]
    REASON_LEVEL_TOO_LOW: _ClassVar[Reason]
    REASON_STORAGE_IN_USE: _ClassVar[Reason]
    REASON_APP_VERSION: _ClassVar[Reason]

class Role(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    ROLE_UNSPECIFIED: _ClassVar[Role]
    ROLE_LEADER: _ClassVar[Role]
    ROLE_VOTER: _ClassVar[Role]
    ROLE_IDLE: _ClassVar[Role]
OUTCOME_UNKNOWN: Outcome
OUTCOME_NOT_COMMITTED: Outcome
OUTCOME_COMMITTED: Outcome
REASON_UNSPECIFIED: Reason
REASON_INVALID_REQUEST: Reason
REASON_TOO_LARGE: Reason
REASON_OVERLOADED: Reason
REASON_DISK_FULL: Reason
REASON_SESSION_EXPIRED: Reason
REASON_SEQUENCE_SKIPPED: Reason
REASON_CURSOR_FORGOTTEN: Reason
REASON_BAD_CURSOR: Reason
REASON_UNAVAILABLE: Reason
REASON_NO_SNAPSHOT: Reason
REASON_DAMAGED: Reason
REASON_LEVEL_TOO_LOW: Reason
REASON_STORAGE_IN_USE: Reason
REASON_APP_VERSION: Reason
ROLE_UNSPECIFIED: Role
ROLE_LEADER: Role
ROLE_VOTER: Role
ROLE_IDLE: Role

class Cursor(_message.Message):
    __slots__ = ("epoch", "position", "branch")
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    POSITION_FIELD_NUMBER: _ClassVar[int]
    BRANCH_FIELD_NUMBER: _ClassVar[int]
    epoch: int
    position: int
    branch: int
    def __init__(self, epoch: _Optional[int] = ..., position: _Optional[int] = ..., branch: _Optional[int] = ...) -> None: ...

class ProposeRequest(_message.Message):
    __slots__ = ("command", "tag", "session", "sequence")
    COMMAND_FIELD_NUMBER: _ClassVar[int]
    TAG_FIELD_NUMBER: _ClassVar[int]
    SESSION_FIELD_NUMBER: _ClassVar[int]
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    command: bytes
    tag: bytes
    session: int
    sequence: int
    def __init__(self, command: _Optional[bytes] = ..., tag: _Optional[bytes] = ..., session: _Optional[int] = ..., sequence: _Optional[int] = ...) -> None: ...

class ProposeResponse(_message.Message):
    __slots__ = ("cursor", "duplicate")
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    DUPLICATE_FIELD_NUMBER: _ClassVar[int]
    cursor: Cursor
    duplicate: bool
    def __init__(self, cursor: _Optional[_Union[Cursor, _Mapping]] = ..., duplicate: bool = ...) -> None: ...

class ProposeStreamRequest(_message.Message):
    __slots__ = ("proposals", "early_answers", "early_refusals")
    PROPOSALS_FIELD_NUMBER: _ClassVar[int]
    EARLY_ANSWERS_FIELD_NUMBER: _ClassVar[int]
    EARLY_REFUSALS_FIELD_NUMBER: _ClassVar[int]
    proposals: _containers.RepeatedCompositeFieldContainer[ProposeRequest]
    early_answers: bool
    early_refusals: bool
    def __init__(self, proposals: _Optional[_Iterable[_Union[ProposeRequest, _Mapping]]] = ..., early_answers: bool = ..., early_refusals: bool = ...) -> None: ...

class ProposeStreamResponse(_message.Message):
    __slots__ = ("answers",)
    ANSWERS_FIELD_NUMBER: _ClassVar[int]
    answers: _containers.RepeatedCompositeFieldContainer[Answer]
    def __init__(self, answers: _Optional[_Iterable[_Union[Answer, _Mapping]]] = ...) -> None: ...

class Answer(_message.Message):
    __slots__ = ("index", "cursor", "speculative", "duplicate", "failure")
    INDEX_FIELD_NUMBER: _ClassVar[int]
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    SPECULATIVE_FIELD_NUMBER: _ClassVar[int]
    DUPLICATE_FIELD_NUMBER: _ClassVar[int]
    FAILURE_FIELD_NUMBER: _ClassVar[int]
    index: int
    cursor: Cursor
    speculative: bool
    duplicate: bool
    failure: Failure
    def __init__(self, index: _Optional[int] = ..., cursor: _Optional[_Union[Cursor, _Mapping]] = ..., speculative: bool = ..., duplicate: bool = ..., failure: _Optional[_Union[Failure, _Mapping]] = ...) -> None: ...

class Failure(_message.Message):
    __slots__ = ("reason", "outcome", "message")
    REASON_FIELD_NUMBER: _ClassVar[int]
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    reason: Reason
    outcome: Outcome
    message: str
    def __init__(self, reason: _Optional[_Union[Reason, str]] = ..., outcome: _Optional[_Union[Outcome, str]] = ..., message: _Optional[str] = ...) -> None: ...

class OpenSessionRequest(_message.Message):
    __slots__ = ("idle_seconds", "early_answer")
    IDLE_SECONDS_FIELD_NUMBER: _ClassVar[int]
    EARLY_ANSWER_FIELD_NUMBER: _ClassVar[int]
    idle_seconds: int
    early_answer: bool
    def __init__(self, idle_seconds: _Optional[int] = ..., early_answer: bool = ...) -> None: ...

class OpenSessionResponse(_message.Message):
    __slots__ = ("session", "speculative")
    SESSION_FIELD_NUMBER: _ClassVar[int]
    SPECULATIVE_FIELD_NUMBER: _ClassVar[int]
    session: int
    speculative: bool
    def __init__(self, session: _Optional[int] = ..., speculative: bool = ...) -> None: ...

class CloseSessionRequest(_message.Message):
    __slots__ = ("session",)
    SESSION_FIELD_NUMBER: _ClassVar[int]
    session: int
    def __init__(self, session: _Optional[int] = ...) -> None: ...

class CloseSessionResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class SubscribeRequest(_message.Message):
    __slots__ = ("after", "speculative", "validated", "observer")
    AFTER_FIELD_NUMBER: _ClassVar[int]
    SPECULATIVE_FIELD_NUMBER: _ClassVar[int]
    VALIDATED_FIELD_NUMBER: _ClassVar[int]
    OBSERVER_FIELD_NUMBER: _ClassVar[int]
    after: Cursor
    speculative: bool
    validated: Cursor
    observer: bool
    def __init__(self, after: _Optional[_Union[Cursor, _Mapping]] = ..., speculative: bool = ..., validated: _Optional[_Union[Cursor, _Mapping]] = ..., observer: bool = ...) -> None: ...

class SubscribeResponse(_message.Message):
    __slots__ = ("entries", "reset", "caught_up", "snapshot_wanted", "members_changed", "tick", "migrate", "blank", "branch_opened", "validated", "invalidated", "speculation_caught_up")
    ENTRIES_FIELD_NUMBER: _ClassVar[int]
    RESET_FIELD_NUMBER: _ClassVar[int]
    CAUGHT_UP_FIELD_NUMBER: _ClassVar[int]
    SNAPSHOT_WANTED_FIELD_NUMBER: _ClassVar[int]
    MEMBERS_CHANGED_FIELD_NUMBER: _ClassVar[int]
    TICK_FIELD_NUMBER: _ClassVar[int]
    MIGRATE_FIELD_NUMBER: _ClassVar[int]
    BLANK_FIELD_NUMBER: _ClassVar[int]
    BRANCH_OPENED_FIELD_NUMBER: _ClassVar[int]
    VALIDATED_FIELD_NUMBER: _ClassVar[int]
    INVALIDATED_FIELD_NUMBER: _ClassVar[int]
    SPECULATION_CAUGHT_UP_FIELD_NUMBER: _ClassVar[int]
    entries: Entries
    reset: Reset
    caught_up: CaughtUp
    snapshot_wanted: SnapshotWanted
    members_changed: MembersChanged
    tick: Tick
    migrate: Migrate
    blank: Blank
    branch_opened: BranchOpened
    validated: Validated
    invalidated: Invalidated
    speculation_caught_up: SpeculationCaughtUp
    def __init__(self, entries: _Optional[_Union[Entries, _Mapping]] = ..., reset: _Optional[_Union[Reset, _Mapping]] = ..., caught_up: _Optional[_Union[CaughtUp, _Mapping]] = ..., snapshot_wanted: _Optional[_Union[SnapshotWanted, _Mapping]] = ..., members_changed: _Optional[_Union[MembersChanged, _Mapping]] = ..., tick: _Optional[_Union[Tick, _Mapping]] = ..., migrate: _Optional[_Union[Migrate, _Mapping]] = ..., blank: _Optional[_Union[Blank, _Mapping]] = ..., branch_opened: _Optional[_Union[BranchOpened, _Mapping]] = ..., validated: _Optional[_Union[Validated, _Mapping]] = ..., invalidated: _Optional[_Union[Invalidated, _Mapping]] = ..., speculation_caught_up: _Optional[_Union[SpeculationCaughtUp, _Mapping]] = ...) -> None: ...

class Entries(_message.Message):
    __slots__ = ("entries",)
    ENTRIES_FIELD_NUMBER: _ClassVar[int]
    entries: _containers.RepeatedCompositeFieldContainer[Entry]
    def __init__(self, entries: _Optional[_Iterable[_Union[Entry, _Mapping]]] = ...) -> None: ...

class Entry(_message.Message):
    __slots__ = ("cursor", "command", "timestamp", "tag", "speculative", "version")
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    COMMAND_FIELD_NUMBER: _ClassVar[int]
    TIMESTAMP_FIELD_NUMBER: _ClassVar[int]
    TAG_FIELD_NUMBER: _ClassVar[int]
    SPECULATIVE_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    cursor: Cursor
    command: bytes
    timestamp: _timestamp_pb2.Timestamp
    tag: bytes
    speculative: bool
    version: int
    def __init__(self, cursor: _Optional[_Union[Cursor, _Mapping]] = ..., command: _Optional[bytes] = ..., timestamp: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., tag: _Optional[bytes] = ..., speculative: bool = ..., version: _Optional[int] = ...) -> None: ...

class Reset(_message.Message):
    __slots__ = ("cursor",)
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    cursor: Cursor
    def __init__(self, cursor: _Optional[_Union[Cursor, _Mapping]] = ...) -> None: ...

class CaughtUp(_message.Message):
    __slots__ = ("cursor",)
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    cursor: Cursor
    def __init__(self, cursor: _Optional[_Union[Cursor, _Mapping]] = ...) -> None: ...

class SpeculationCaughtUp(_message.Message):
    __slots__ = ("cursor",)
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    cursor: Cursor
    def __init__(self, cursor: _Optional[_Union[Cursor, _Mapping]] = ...) -> None: ...

class SnapshotWanted(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class MembersChanged(_message.Message):
    __slots__ = ("members",)
    MEMBERS_FIELD_NUMBER: _ClassVar[int]
    members: _containers.RepeatedCompositeFieldContainer[Member]
    def __init__(self, members: _Optional[_Iterable[_Union[Member, _Mapping]]] = ...) -> None: ...

class BranchOpened(_message.Message):
    __slots__ = ("cursor", "branch")
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    BRANCH_FIELD_NUMBER: _ClassVar[int]
    cursor: Cursor
    branch: int
    def __init__(self, cursor: _Optional[_Union[Cursor, _Mapping]] = ..., branch: _Optional[int] = ...) -> None: ...

class Validated(_message.Message):
    __slots__ = ("cursor",)
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    cursor: Cursor
    def __init__(self, cursor: _Optional[_Union[Cursor, _Mapping]] = ...) -> None: ...

class Invalidated(_message.Message):
    __slots__ = ("cursor",)
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    cursor: Cursor
    def __init__(self, cursor: _Optional[_Union[Cursor, _Mapping]] = ...) -> None: ...

class ReadBarrierRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ReadBarrierResponse(_message.Message):
    __slots__ = ("cursor",)
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    cursor: Cursor
    def __init__(self, cursor: _Optional[_Union[Cursor, _Mapping]] = ...) -> None: ...

class SaveSnapshotRequest(_message.Message):
    __slots__ = ("cursor", "data", "length")
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    LENGTH_FIELD_NUMBER: _ClassVar[int]
    cursor: Cursor
    data: bytes
    length: int
    def __init__(self, cursor: _Optional[_Union[Cursor, _Mapping]] = ..., data: _Optional[bytes] = ..., length: _Optional[int] = ...) -> None: ...

class SaveSnapshotResponse(_message.Message):
    __slots__ = ("snapshot",)
    SNAPSHOT_FIELD_NUMBER: _ClassVar[int]
    snapshot: Snapshot
    def __init__(self, snapshot: _Optional[_Union[Snapshot, _Mapping]] = ...) -> None: ...

class Snapshot(_message.Message):
    __slots__ = ("cursor", "length")
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    LENGTH_FIELD_NUMBER: _ClassVar[int]
    cursor: Cursor
    length: int
    def __init__(self, cursor: _Optional[_Union[Cursor, _Mapping]] = ..., length: _Optional[int] = ...) -> None: ...

class LoadSnapshotRequest(_message.Message):
    __slots__ = ("offset", "cursor")
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    offset: int
    cursor: Cursor
    def __init__(self, offset: _Optional[int] = ..., cursor: _Optional[_Union[Cursor, _Mapping]] = ...) -> None: ...

class LoadSnapshotResponse(_message.Message):
    __slots__ = ("snapshot", "data")
    SNAPSHOT_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    snapshot: Snapshot
    data: bytes
    def __init__(self, snapshot: _Optional[_Union[Snapshot, _Mapping]] = ..., data: _Optional[bytes] = ...) -> None: ...

class ReportAppliedRequest(_message.Message):
    __slots__ = ("applied", "durable", "version", "state_hash", "periodic")
    APPLIED_FIELD_NUMBER: _ClassVar[int]
    DURABLE_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    STATE_HASH_FIELD_NUMBER: _ClassVar[int]
    PERIODIC_FIELD_NUMBER: _ClassVar[int]
    applied: Cursor
    durable: Cursor
    version: int
    state_hash: bytes
    periodic: bool
    def __init__(self, applied: _Optional[_Union[Cursor, _Mapping]] = ..., durable: _Optional[_Union[Cursor, _Mapping]] = ..., version: _Optional[int] = ..., state_hash: _Optional[bytes] = ..., periodic: bool = ...) -> None: ...

class ReportAppliedResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class StatusRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class StatusResponse(_message.Message):
    __slots__ = ("group", "member", "leader", "members", "committed", "ready", "lowest_app_version", "branches", "snapshot", "log_bytes", "transfer", "conditions", "app_version", "agrees_with", "differs_from")
    GROUP_FIELD_NUMBER: _ClassVar[int]
    MEMBER_FIELD_NUMBER: _ClassVar[int]
    LEADER_FIELD_NUMBER: _ClassVar[int]
    MEMBERS_FIELD_NUMBER: _ClassVar[int]
    COMMITTED_FIELD_NUMBER: _ClassVar[int]
    READY_FIELD_NUMBER: _ClassVar[int]
    LOWEST_APP_VERSION_FIELD_NUMBER: _ClassVar[int]
    BRANCHES_FIELD_NUMBER: _ClassVar[int]
    SNAPSHOT_FIELD_NUMBER: _ClassVar[int]
    LOG_BYTES_FIELD_NUMBER: _ClassVar[int]
    TRANSFER_FIELD_NUMBER: _ClassVar[int]
    CONDITIONS_FIELD_NUMBER: _ClassVar[int]
    APP_VERSION_FIELD_NUMBER: _ClassVar[int]
    AGREES_WITH_FIELD_NUMBER: _ClassVar[int]
    DIFFERS_FROM_FIELD_NUMBER: _ClassVar[int]
    group: str
    member: str
    leader: str
    members: _containers.RepeatedCompositeFieldContainer[Member]
    committed: Cursor
    ready: bool
    lowest_app_version: int
    branches: _containers.RepeatedCompositeFieldContainer[Branch]
    snapshot: Snapshot
    log_bytes: int
    transfer: Transfer
    conditions: _containers.RepeatedCompositeFieldContainer[Condition]
    app_version: int
    agrees_with: _containers.RepeatedScalarFieldContainer[str]
    differs_from: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, group: _Optional[str] = ..., member: _Optional[str] = ..., leader: _Optional[str] = ..., members: _Optional[_Iterable[_Union[Member, _Mapping]]] = ..., committed: _Optional[_Union[Cursor, _Mapping]] = ..., ready: bool = ..., lowest_app_version: _Optional[int] = ..., branches: _Optional[_Iterable[_Union[Branch, _Mapping]]] = ..., snapshot: _Optional[_Union[Snapshot, _Mapping]] = ..., log_bytes: _Optional[int] = ..., transfer: _Optional[_Union[Transfer, _Mapping]] = ..., conditions: _Optional[_Iterable[_Union[Condition, _Mapping]]] = ..., app_version: _Optional[int] = ..., agrees_with: _Optional[_Iterable[str]] = ..., differs_from: _Optional[_Iterable[str]] = ...) -> None: ...

class Member(_message.Message):
    __slots__ = ("name", "id", "role", "reachable", "committed", "applied", "app_version")
    NAME_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    ROLE_FIELD_NUMBER: _ClassVar[int]
    REACHABLE_FIELD_NUMBER: _ClassVar[int]
    COMMITTED_FIELD_NUMBER: _ClassVar[int]
    APPLIED_FIELD_NUMBER: _ClassVar[int]
    APP_VERSION_FIELD_NUMBER: _ClassVar[int]
    name: str
    id: int
    role: Role
    reachable: bool
    committed: int
    applied: int
    app_version: int
    def __init__(self, name: _Optional[str] = ..., id: _Optional[int] = ..., role: _Optional[_Union[Role, str]] = ..., reachable: bool = ..., committed: _Optional[int] = ..., applied: _Optional[int] = ..., app_version: _Optional[int] = ...) -> None: ...

class Branch(_message.Message):
    __slots__ = ("id", "parent", "speculative", "voters", "leader", "generation")
    ID_FIELD_NUMBER: _ClassVar[int]
    PARENT_FIELD_NUMBER: _ClassVar[int]
    SPECULATIVE_FIELD_NUMBER: _ClassVar[int]
    VOTERS_FIELD_NUMBER: _ClassVar[int]
    LEADER_FIELD_NUMBER: _ClassVar[int]
    GENERATION_FIELD_NUMBER: _ClassVar[int]
    id: int
    parent: int
    speculative: bool
    voters: _containers.RepeatedScalarFieldContainer[str]
    leader: str
    generation: int
    def __init__(self, id: _Optional[int] = ..., parent: _Optional[int] = ..., speculative: bool = ..., voters: _Optional[_Iterable[str]] = ..., leader: _Optional[str] = ..., generation: _Optional[int] = ...) -> None: ...

class Transfer(_message.Message):
    __slots__ = ("source", "received_bytes", "total_bytes")
    SOURCE_FIELD_NUMBER: _ClassVar[int]
    RECEIVED_BYTES_FIELD_NUMBER: _ClassVar[int]
    TOTAL_BYTES_FIELD_NUMBER: _ClassVar[int]
    source: str
    received_bytes: int
    total_bytes: int
    def __init__(self, source: _Optional[str] = ..., received_bytes: _Optional[int] = ..., total_bytes: _Optional[int] = ...) -> None: ...

class Condition(_message.Message):
    __slots__ = ("type", "message")
    TYPE_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    type: str
    message: str
    def __init__(self, type: _Optional[str] = ..., message: _Optional[str] = ...) -> None: ...

class AttachRequest(_message.Message):
    __slots__ = ("hello", "follow", "progress", "proposals", "read", "claims", "releases", "clock_millis", "detach", "crash")
    HELLO_FIELD_NUMBER: _ClassVar[int]
    FOLLOW_FIELD_NUMBER: _ClassVar[int]
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    PROPOSALS_FIELD_NUMBER: _ClassVar[int]
    READ_FIELD_NUMBER: _ClassVar[int]
    CLAIMS_FIELD_NUMBER: _ClassVar[int]
    RELEASES_FIELD_NUMBER: _ClassVar[int]
    CLOCK_MILLIS_FIELD_NUMBER: _ClassVar[int]
    DETACH_FIELD_NUMBER: _ClassVar[int]
    CRASH_FIELD_NUMBER: _ClassVar[int]
    hello: Hello
    follow: Follow
    progress: Progress
    proposals: _containers.RepeatedCompositeFieldContainer[Proposal]
    read: int
    claims: _containers.RepeatedCompositeFieldContainer[Claim]
    releases: _containers.RepeatedScalarFieldContainer[int]
    clock_millis: int
    detach: bool
    crash: Crash
    def __init__(self, hello: _Optional[_Union[Hello, _Mapping]] = ..., follow: _Optional[_Union[Follow, _Mapping]] = ..., progress: _Optional[_Union[Progress, _Mapping]] = ..., proposals: _Optional[_Iterable[_Union[Proposal, _Mapping]]] = ..., read: _Optional[int] = ..., claims: _Optional[_Iterable[_Union[Claim, _Mapping]]] = ..., releases: _Optional[_Iterable[int]] = ..., clock_millis: _Optional[int] = ..., detach: bool = ..., crash: _Optional[_Union[Crash, _Mapping]] = ...) -> None: ...

class Crash(_message.Message):
    __slots__ = ("position", "message")
    POSITION_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    position: int
    message: str
    def __init__(self, position: _Optional[int] = ..., message: _Optional[str] = ...) -> None: ...

class Hello(_message.Message):
    __slots__ = ("client", "memo", "sent_through", "speculative", "version", "hash_every", "storage", "timeout_millis", "session_idle_seconds", "oldest_version", "migrations")
    CLIENT_FIELD_NUMBER: _ClassVar[int]
    MEMO_FIELD_NUMBER: _ClassVar[int]
    SENT_THROUGH_FIELD_NUMBER: _ClassVar[int]
    SPECULATIVE_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    HASH_EVERY_FIELD_NUMBER: _ClassVar[int]
    STORAGE_FIELD_NUMBER: _ClassVar[int]
    TIMEOUT_MILLIS_FIELD_NUMBER: _ClassVar[int]
    SESSION_IDLE_SECONDS_FIELD_NUMBER: _ClassVar[int]
    OLDEST_VERSION_FIELD_NUMBER: _ClassVar[int]
    MIGRATIONS_FIELD_NUMBER: _ClassVar[int]
    client: bytes
    memo: bytes
    sent_through: int
    speculative: bool
    version: int
    hash_every: int
    storage: str
    timeout_millis: int
    session_idle_seconds: int
    oldest_version: int
    migrations: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, client: _Optional[bytes] = ..., memo: _Optional[bytes] = ..., sent_through: _Optional[int] = ..., speculative: bool = ..., version: _Optional[int] = ..., hash_every: _Optional[int] = ..., storage: _Optional[str] = ..., timeout_millis: _Optional[int] = ..., session_idle_seconds: _Optional[int] = ..., oldest_version: _Optional[int] = ..., migrations: _Optional[_Iterable[int]] = ...) -> None: ...

class Follow(_message.Message):
    __slots__ = ("applied", "committed")
    APPLIED_FIELD_NUMBER: _ClassVar[int]
    COMMITTED_FIELD_NUMBER: _ClassVar[int]
    applied: Cursor
    committed: Cursor
    def __init__(self, applied: _Optional[_Union[Cursor, _Mapping]] = ..., committed: _Optional[_Union[Cursor, _Mapping]] = ...) -> None: ...

class Progress(_message.Message):
    __slots__ = ("report", "committed", "durable", "state_hash", "deadline_micros", "warning")
    REPORT_FIELD_NUMBER: _ClassVar[int]
    COMMITTED_FIELD_NUMBER: _ClassVar[int]
    DURABLE_FIELD_NUMBER: _ClassVar[int]
    STATE_HASH_FIELD_NUMBER: _ClassVar[int]
    DEADLINE_MICROS_FIELD_NUMBER: _ClassVar[int]
    WARNING_FIELD_NUMBER: _ClassVar[int]
    report: int
    committed: Cursor
    durable: Cursor
    state_hash: bytes
    deadline_micros: int
    warning: str
    def __init__(self, report: _Optional[int] = ..., committed: _Optional[_Union[Cursor, _Mapping]] = ..., durable: _Optional[_Union[Cursor, _Mapping]] = ..., state_hash: _Optional[bytes] = ..., deadline_micros: _Optional[int] = ..., warning: _Optional[str] = ...) -> None: ...

class Proposal(_message.Message):
    __slots__ = ("number", "command", "speculative")
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    COMMAND_FIELD_NUMBER: _ClassVar[int]
    SPECULATIVE_FIELD_NUMBER: _ClassVar[int]
    number: int
    command: bytes
    speculative: bool
    def __init__(self, number: _Optional[int] = ..., command: _Optional[bytes] = ..., speculative: bool = ...) -> None: ...

class Claim(_message.Message):
    __slots__ = ("id", "name", "duration_millis")
    ID_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    DURATION_MILLIS_FIELD_NUMBER: _ClassVar[int]
    id: int
    name: str
    duration_millis: int
    def __init__(self, id: _Optional[int] = ..., name: _Optional[str] = ..., duration_millis: _Optional[int] = ...) -> None: ...

class AttachResponse(_message.Message):
    __slots__ = ("steps",)
    STEPS_FIELD_NUMBER: _ClassVar[int]
    steps: _containers.RepeatedCompositeFieldContainer[Step]
    def __init__(self, steps: _Optional[_Iterable[_Union[Step, _Mapping]]] = ...) -> None: ...

class Step(_message.Message):
    __slots__ = ("apply", "tick", "done", "failed", "read_ready", "ready", "report", "remember", "flush", "save", "restore", "granted", "checkpoint", "commit", "rollback", "migrate", "blank")
    APPLY_FIELD_NUMBER: _ClassVar[int]
    TICK_FIELD_NUMBER: _ClassVar[int]
    DONE_FIELD_NUMBER: _ClassVar[int]
    FAILED_FIELD_NUMBER: _ClassVar[int]
    READ_READY_FIELD_NUMBER: _ClassVar[int]
    READY_FIELD_NUMBER: _ClassVar[int]
    REPORT_FIELD_NUMBER: _ClassVar[int]
    REMEMBER_FIELD_NUMBER: _ClassVar[int]
    FLUSH_FIELD_NUMBER: _ClassVar[int]
    SAVE_FIELD_NUMBER: _ClassVar[int]
    RESTORE_FIELD_NUMBER: _ClassVar[int]
    GRANTED_FIELD_NUMBER: _ClassVar[int]
    CHECKPOINT_FIELD_NUMBER: _ClassVar[int]
    COMMIT_FIELD_NUMBER: _ClassVar[int]
    ROLLBACK_FIELD_NUMBER: _ClassVar[int]
    MIGRATE_FIELD_NUMBER: _ClassVar[int]
    BLANK_FIELD_NUMBER: _ClassVar[int]
    apply: Apply
    tick: Tick
    done: Done
    failed: Failed
    read_ready: ReadReady
    ready: Ready
    report: Report
    remember: Remember
    flush: Flush
    save: Save
    restore: Restore
    granted: Granted
    checkpoint: Checkpoint
    commit: Commit
    rollback: Rollback
    migrate: Migrate
    blank: Blank
    def __init__(self, apply: _Optional[_Union[Apply, _Mapping]] = ..., tick: _Optional[_Union[Tick, _Mapping]] = ..., done: _Optional[_Union[Done, _Mapping]] = ..., failed: _Optional[_Union[Failed, _Mapping]] = ..., read_ready: _Optional[_Union[ReadReady, _Mapping]] = ..., ready: _Optional[_Union[Ready, _Mapping]] = ..., report: _Optional[_Union[Report, _Mapping]] = ..., remember: _Optional[_Union[Remember, _Mapping]] = ..., flush: _Optional[_Union[Flush, _Mapping]] = ..., save: _Optional[_Union[Save, _Mapping]] = ..., restore: _Optional[_Union[Restore, _Mapping]] = ..., granted: _Optional[_Union[Granted, _Mapping]] = ..., checkpoint: _Optional[_Union[Checkpoint, _Mapping]] = ..., commit: _Optional[_Union[Commit, _Mapping]] = ..., rollback: _Optional[_Union[Rollback, _Mapping]] = ..., migrate: _Optional[_Union[Migrate, _Mapping]] = ..., blank: _Optional[_Union[Blank, _Mapping]] = ...) -> None: ...

class Apply(_message.Message):
    __slots__ = ("cursor", "timestamp_micros", "commands", "numbers", "speculative", "version")
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    TIMESTAMP_MICROS_FIELD_NUMBER: _ClassVar[int]
    COMMANDS_FIELD_NUMBER: _ClassVar[int]
    NUMBERS_FIELD_NUMBER: _ClassVar[int]
    SPECULATIVE_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    cursor: Cursor
    timestamp_micros: int
    commands: _containers.RepeatedScalarFieldContainer[bytes]
    numbers: _containers.RepeatedScalarFieldContainer[int]
    speculative: bool
    version: int
    def __init__(self, cursor: _Optional[_Union[Cursor, _Mapping]] = ..., timestamp_micros: _Optional[int] = ..., commands: _Optional[_Iterable[bytes]] = ..., numbers: _Optional[_Iterable[int]] = ..., speculative: bool = ..., version: _Optional[int] = ...) -> None: ...

class Tick(_message.Message):
    __slots__ = ("cursor", "timestamp_micros", "speculative", "version")
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    TIMESTAMP_MICROS_FIELD_NUMBER: _ClassVar[int]
    SPECULATIVE_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    cursor: Cursor
    timestamp_micros: int
    speculative: bool
    version: int
    def __init__(self, cursor: _Optional[_Union[Cursor, _Mapping]] = ..., timestamp_micros: _Optional[int] = ..., speculative: bool = ..., version: _Optional[int] = ...) -> None: ...

class Migrate(_message.Message):
    __slots__ = ("cursor", "timestamp_micros", "previous", "version")
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    TIMESTAMP_MICROS_FIELD_NUMBER: _ClassVar[int]
    PREVIOUS_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    cursor: Cursor
    timestamp_micros: int
    previous: int
    version: int
    def __init__(self, cursor: _Optional[_Union[Cursor, _Mapping]] = ..., timestamp_micros: _Optional[int] = ..., previous: _Optional[int] = ..., version: _Optional[int] = ...) -> None: ...

class Blank(_message.Message):
    __slots__ = ("cursor", "timestamp_micros")
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    TIMESTAMP_MICROS_FIELD_NUMBER: _ClassVar[int]
    cursor: Cursor
    timestamp_micros: int
    def __init__(self, cursor: _Optional[_Union[Cursor, _Mapping]] = ..., timestamp_micros: _Optional[int] = ...) -> None: ...

class Done(_message.Message):
    __slots__ = ("through",)
    THROUGH_FIELD_NUMBER: _ClassVar[int]
    through: int
    def __init__(self, through: _Optional[int] = ...) -> None: ...

class Failed(_message.Message):
    __slots__ = ("number", "failure")
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    FAILURE_FIELD_NUMBER: _ClassVar[int]
    number: int
    failure: Failure
    def __init__(self, number: _Optional[int] = ..., failure: _Optional[_Union[Failure, _Mapping]] = ...) -> None: ...

class ReadReady(_message.Message):
    __slots__ = ("through",)
    THROUGH_FIELD_NUMBER: _ClassVar[int]
    through: int
    def __init__(self, through: _Optional[int] = ...) -> None: ...

class Ready(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Report(_message.Message):
    __slots__ = ("id", "with_hash")
    ID_FIELD_NUMBER: _ClassVar[int]
    WITH_HASH_FIELD_NUMBER: _ClassVar[int]
    id: int
    with_hash: bool
    def __init__(self, id: _Optional[int] = ..., with_hash: bool = ...) -> None: ...

class Remember(_message.Message):
    __slots__ = ("memo",)
    MEMO_FIELD_NUMBER: _ClassVar[int]
    memo: bytes
    def __init__(self, memo: _Optional[bytes] = ...) -> None: ...

class Flush(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Save(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Restore(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Granted(_message.Message):
    __slots__ = ("claim", "until_millis", "token")
    CLAIM_FIELD_NUMBER: _ClassVar[int]
    UNTIL_MILLIS_FIELD_NUMBER: _ClassVar[int]
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    claim: int
    until_millis: int
    token: Token
    def __init__(self, claim: _Optional[int] = ..., until_millis: _Optional[int] = ..., token: _Optional[_Union[Token, _Mapping]] = ...) -> None: ...

class Token(_message.Message):
    __slots__ = ("epoch", "number")
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    epoch: int
    number: int
    def __init__(self, epoch: _Optional[int] = ..., number: _Optional[int] = ...) -> None: ...

class Checkpoint(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Commit(_message.Message):
    __slots__ = ("cursor",)
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    cursor: Cursor
    def __init__(self, cursor: _Optional[_Union[Cursor, _Mapping]] = ...) -> None: ...

class Rollback(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...
