//! What an attached app says and is told. `log.proto` says what each part means, under `AttachRequest`.

use bytes::Bytes;
use frappe_core::{Cursor, EVICTION_LEVEL, MAX_SESSIONS, Micros, Position};

use crate::{app::AppCursor, proposals::Unwritable};

/// How many bytes of commands an app may have pending, and what each counts for besides its own bytes.
pub const MAX_PENDING_BYTES: usize = 16 << 20;
pub const PROPOSAL_OVERHEAD_BYTES: usize = 256;

#[derive(Clone, Debug, Default)]
pub struct Greeting {
    pub client: Vec<u8>,
    pub memo: Vec<u8>,
    pub sent_through: u64,
    pub speculative: bool,
    /// In both, 0 stands for the first version.
    pub version: u64,
    pub oldest_version: u64,
    pub migrations: Vec<u64>,
    pub hash_every: u64,
    pub storage: String,
    pub timeout: Micros,
    pub session_idle_seconds: u32,
}

#[derive(Clone, Debug, Default)]
pub struct Request {
    pub follow: Option<Follow>,
    pub progress: Option<Progress>,
    pub proposals: Vec<Proposal>,
    pub read: u64,
    pub claims: Vec<Claim>,
    pub releases: Vec<u64>,
    pub clock_millis: u64,
    pub detach: bool,
    /// Where the app has crashed, and its error.
    pub crash: Option<(Position, String)>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Follow {
    pub applied: AppCursor,
    pub committed: AppCursor,
}

#[derive(Clone, Debug, Default)]
pub struct Progress {
    pub report: u64,
    pub committed: AppCursor,
    pub durable: Option<AppCursor>,
    pub state_hash: Vec<u8>,
    pub deadline: Option<u64>,
    /// It is empty if the app has none.
    pub warning: String,
}

#[derive(Clone, Debug)]
pub struct Proposal {
    pub number: u64,
    pub command: Bytes,
    pub speculative: bool,
}

#[derive(Clone, Debug)]
pub struct Claim {
    pub id: u64,
    pub name: String,
    pub duration_millis: u32,
}

/// What the API calls a step.
#[derive(Clone, Debug, PartialEq)]
pub enum Instruction {
    Apply {
        first: Cursor,
        time: u64,
        version: u64,
        commands: Vec<Bytes>,
        numbers: Vec<u64>,
        speculative: bool,
    },
    Tick {
        cursor: Cursor,
        time: u64,
        version: u64,
        speculative: bool,
    },
    Migrate {
        cursor: Cursor,
        time: u64,
        previous: u64,
        version: u64,
    },
    Blank {
        cursor: Cursor,
        time: u64,
    },
    Done {
        through: u64,
    },
    Failed {
        number: u64,
        failure: CommandFailure,
    },
    ReadReady {
        through: u64,
    },
    Ready,
    Report {
        id: u64,
        with_hash: bool,
    },
    Remember {
        memo: Vec<u8>,
    },
    Flush,
    Save,
    Restore,
    Granted {
        claim: u64,
        until_millis: u64,
        token: u64,
    },
    Checkpoint,
    Commit(Cursor),
    Rollback,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CommandFailure {
    pub cause: Cause,
    /// The app sent the command on an earlier stream too, and that attempt may have committed, or may yet.
    pub is_in_doubt: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Cause {
    #[error(transparent)]
    Unwritable(Unwritable),
    #[error(
        "the group has {MAX_SESSIONS} open sessions, and evicts none below feature level {EVICTION_LEVEL}"
    )]
    TooManySessions,
    #[error("a restore, a recovery or the end of the app's session cut the command off")]
    SessionEnded,
    #[error("the app is too far behind with its stream to be given a new session")]
    AppLags,
}

/// Why an attachment is over.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Ending {
    #[error("the app has detached")]
    Detached,
    #[error("this client has attached again on another stream")]
    Superseded,
    #[error("this member caught up by a snapshot and missed some answers: attach again")]
    AnswersMissed,
    #[error(
        "another process on this member keeps its state in {0}, and both would apply the log to it: \
         run one process, or give each a storage of its own"
    )]
    StorageInUse(String),
    #[error("{0}")]
    WrongVersion(String),
    #[error("{0}")]
    Invalid(String),
}

pub(super) fn require(holds: bool, otherwise: &str) -> Result<(), Ending> {
    if holds { Ok(()) } else { Err(Ending::Invalid(otherwise.into())) }
}
