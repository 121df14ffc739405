//! Backups between a group and an S3 bucket: `spec.backup` and `spec.restoreFrom`.
//!
//! A pass only starts a job or collects its result, so no transfer holds up the care of a group.
//! What a job did is in the bucket or in the members, never only here: an operator that starts
//! again finds it there. Trouble with `spec.backup` is shown, and stops nothing else.

mod access;
mod restore;
mod schedule;

use std::time::{Duration, Instant};

use frappe_backup::catalogue::Content;
use frappe_driver::Backoff;
use frappe_store::backup::{Part, Reader};
use futures::FutureExt;
pub use restore::Restorer;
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

/// What the first bytes of an object show.
fn read_head(start: &[u8]) -> Content {
    let mut reader = Reader::default();
    reader.feed(start);
    match reader.next_part() {
        Ok(Some(Part::Head(head))) => Content::Backup { epoch: head.epoch, position: head.position.0 },
        Err(frappe_store::Error::Refused(_)) => Content::Foreign,
        _ => Content::Unknown,
    }
}

/// The error with its causes, each said once, and short enough for a status: a service that is not
/// S3 may answer with a whole web page.
fn explain(error: &anyhow::Error) -> String {
    const MAX_BYTES: usize = 900;
    let mut text = error.to_string();
    for cause in error.chain().map(ToString::to_string) {
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
    text[..text.floor_char_boundary(MAX_BYTES)].into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_damaged_backup_is_not_mistaken_for_some_other_object() {
        let backup = include_bytes!("../../../../tests/simulator/fixtures/backup-1/backup");
        assert!(matches!(read_head(backup), Content::Backup { position: 1.., .. }));
        let mut flipped = backup.to_vec();
        flipped[24] ^= 1;
        assert_eq!([read_head(&flipped), read_head(&backup[..10])], [Content::Unknown; 2]);
        assert_eq!(read_head(b"not this epoch's backup"), Content::Foreign);
    }
}
