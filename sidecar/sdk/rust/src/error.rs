//! Why a call failed, and what became of its command.

use crate::{Failure, Outcome};

/// Why a call failed. [`Error::outcome`] says what became of its command.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The request was refused or could not be served, for a reason that retrying would not fix, or did not
    /// fix in time.
    #[error("{0}")]
    Failed(Failure),
    /// Nothing came of the request within [`Options::timeout`](crate::Options::timeout).
    #[error("no answer in time: the sidecar is down or cannot serve, or the group has no quorum")]
    Timeout,
    /// The command committed, but this member skipped over it by loading a snapshot.
    #[error("the command committed, but its result is not known on this member")]
    ResultLost,
    /// The group began a new epoch, or forgot the session, while the command was under way.
    #[error("the command may have committed: a restore, a recovery or the loss of its session cut it off")]
    Interrupted,
    /// The lease could not be renewed in time, and its task was dropped.
    #[error("the lease was lost, and another member may hold it now")]
    LeaseLost,
    /// The replica could not start, or cannot go on. The process should exit.
    #[error("the replica has stopped: {0}")]
    Stopped(String),
}

impl Error {
    pub fn outcome(&self) -> Outcome {
        match self {
            Self::Failed(failure) => failure.outcome(),
            Self::ResultLost => Outcome::Committed,
            Self::Timeout | Self::Interrupted | Self::LeaseLost | Self::Stopped(_) => Outcome::Unknown,
        }
    }

    pub(crate) fn closed() -> Self {
        Self::Stopped("it was closed".into())
    }

    pub(crate) fn app(method: &str, cause: std::io::Error) -> Self {
        Self::Stopped(format!("the app's {method} failed: {cause}"))
    }
}

impl From<tonic::Status> for Error {
    fn from(status: tonic::Status) -> Self {
        Self::Failed(status.into())
    }
}
