//! Calling the store from async code, and putting its errors into a caller's terms.

use frappe_api::v1::{Failure, Reason};
use frappe_store::Error;
use tokio::task::spawn_blocking;
use tonic::Status;

/// Runs a call that blocks on the disk.
pub async fn blocking<T: Send + 'static>(
    call: impl FnOnce() -> frappe_store::Result<T> + Send + 'static,
) -> frappe_store::Result<T> {
    spawn_blocking(call).await.unwrap_or_else(|error| Err(Error::Io(error.into())))
}

/// Drops its content on the blocking pool. The last handle on a large file takes long to close.
pub struct OffThread<T: Send + 'static>(pub Option<T>);

impl<T: Send + 'static> Drop for OffThread<T> {
    fn drop(&mut self) {
        if let (Some(content), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn_blocking(move || drop(content));
        }
    }
}

/// What an app is told when the store fails it.
pub fn store_failure(error: Error) -> Failure {
    let reason = match error {
        Error::Full => Reason::DiskFull,
        Error::Damaged { .. } => {
            return Failure::refused(Reason::Unavailable, format!("{error}; try again once it is repaired"));
        }
        Error::Clipped | Error::NotOnTrunk => Reason::BadCursor,
        _ => Reason::Unavailable,
    };
    Failure::refused(reason, error.to_string())
}

/// What the operator or the command line is told when the store fails or refuses.
pub fn store_status(error: Error) -> Status {
    match error {
        Error::Full => Status::resource_exhausted(
            "its volume has no room for this beside what it holds; enlarge it, or restore a backup into a new group",
        ),
        Error::Refused(why) => Status::failed_precondition(why),
        Error::Damaged { .. } | Error::UnknownVersion { .. } => Status::data_loss(error.to_string()),
        Error::Clipped | Error::NotOnTrunk => Status::aborted("its log has changed meanwhile"),
        _ => Status::unavailable(error.to_string()),
    }
}
