//! How many calls of each kind, and how many bytes, an active member takes on at once.

use std::sync::Arc;

use frappe_api::v1::{Failure, Reason};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::process::Process;

/// What all of a member's callers may have waiting for a final answer.
pub const MAX_WAITING_BYTES: usize = 32 << 20;
/// What one stream may have, with its unread answers, so that one flood leaves room for the others.
pub const MAX_STREAM_BYTES: usize = 8 << 20;

pub struct Limits {
    pub waiting_bytes: Arc<Semaphore>,
    /// Each stream of proposals may hold a message of 4 MiB while it waits for its byte budget.
    pub streams: CallLimit,
    pub subscribers: CallLimit,
    /// Subscribers that read from the disk. Each holds a checkpoint and a frame in memory.
    pub replays: Arc<Semaphore>,
    /// Each save or load holds a few MiB, and may pin a snapshot's space on the disk.
    pub snapshot_calls: CallLimit,
}

impl Limits {
    pub fn new(process: &Process) -> Self {
        Self {
            waiting_bytes: Arc::new(Semaphore::new(MAX_WAITING_BYTES)),
            streams: CallLimit::new(128, |most| {
                format!("this member has {most} streams of proposals already")
            }),
            subscribers: CallLimit::new(256, |most| format!("this member has {most} subscribers already")),
            replays: Arc::new(Semaphore::new(8)),
            snapshot_calls: CallLimit::new(process.descriptors.snapshot_calls, |most| {
                format!("{most} snapshots are being saved or loaded already")
            }),
        }
    }
}

/// A number of calls that may run at once. Any further call is refused.
pub struct CallLimit {
    permits: Arc<Semaphore>,
    refusal: String,
}

impl CallLimit {
    pub fn new(most: usize, refusal: impl FnOnce(usize) -> String) -> Self {
        Self { permits: Arc::new(Semaphore::new(most)), refusal: refusal(most) }
    }

    pub fn admit(&self) -> Result<OwnedSemaphorePermit, Failure> {
        self.permits
            .clone()
            .try_acquire_owned()
            .map_err(|_| Failure::refused(Reason::Overloaded, &self.refusal))
    }
}

/// Waits for so many permits.
pub async fn acquire(semaphore: &Arc<Semaphore>, permits: usize) -> OwnedSemaphorePermit {
    semaphore.clone().acquire_many_owned(permits as u32).await.expect("the semaphore is never closed")
}
