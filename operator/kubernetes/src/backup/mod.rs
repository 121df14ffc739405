//! Backups between a group and a bucket: `spec.backup` and `spec.restoreFrom`.
//!
//! A pass only starts a job or collects its result, so no transfer holds up the care of a group.
//! What a job did is in the bucket or in the members, never only here: an operator that starts
//! again finds it there. Trouble with `spec.backup` is shown, and stops nothing else.

pub mod access;
mod restore_from;
pub mod restores;
mod schedule;
mod source;
mod timetable;

use std::time::{Duration, Instant};

use frappe_backup::explain;
use frappe_driver::Backoff;
use futures::FutureExt;
pub use restore_from::Restorer;
pub use schedule::Scheduler;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

const FIRST_RETRY: Duration = Duration::from_secs(2);
/// An attempt may move the whole state before it fails.
const LONGEST_RETRY: Duration = Duration::from_secs(300);

/// Work in the background, one attempt at a time, with growing pauses after failures. Dropping it
/// abandons the attempt.
struct Job<T> {
    attempt: Option<AbortOnDropHandle<anyhow::Result<T>>>,
    backoff: Backoff,
    not_before: Instant,
}

impl<T> Default for Job<T> {
    fn default() -> Self {
        Self { attempt: None, backoff: Backoff::new(FIRST_RETRY, LONGEST_RETRY), not_before: Instant::now() }
    }
}

impl<T: Send + 'static> Job<T> {
    fn is_running(&self) -> bool {
        self.attempt.is_some()
    }

    fn may_start(&self) -> bool {
        !self.is_running() && Instant::now() >= self.not_before
    }

    fn start(&mut self, attempt: impl Future<Output = anyhow::Result<T>> + Send + 'static) {
        self.attempt = Some(AbortOnDropHandle::new(tokio::spawn(attempt.in_current_span())));
    }

    /// The result of the attempt, once, when it has ended.
    fn collect(&mut self) -> Option<Result<T, String>> {
        let ended = self.attempt.as_mut()?.now_or_never()?;
        self.attempt = None;
        let result = ended.unwrap_or_else(|panic| Err(panic.into()));
        match result {
            Ok(_) => self.backoff.reset(),
            Err(_) => self.not_before = Instant::now() + self.backoff.next_pause(),
        }
        Some(result.map_err(|error| explain(&error)))
    }
}
