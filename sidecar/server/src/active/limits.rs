//! How many calls of each kind, and how many bytes, an active member takes on at once.

use std::sync::Arc;

use frappe_api::v1::{Failure, Reason};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::{memory::Share, process::Process};

/// What one stream may have, with its unread answers, so that one flood leaves room for the others.
pub const MAX_STREAM_BYTES: usize = 8 << 20;

pub struct Limits {
    /// The commands that wait for a final answer, and the answers that wait to be read.
    pub commands: Arc<Share>,
    /// The right of one attached app to go beyond `commands` while it waits for a session.
    pub commands_overdraft: Arc<Share>,
    pub streams: CallLimit,
    /// Attached apps count as subscribers.
    pub subscribers: CallLimit,
    /// Each holds a file. They are counted apart, so that loads which nobody reads cannot keep a save out.
    pub snapshot_saves: CallLimit,
    pub snapshot_loads: CallLimit,
    /// A save begins by replaying part of a segment. One does so at a time, and never behind the subscribers.
    pub snapshot_lookups: Arc<Semaphore>,
}

impl Limits {
    pub fn new(process: &Process) -> Self {
        let snapshot_calls = |verb| {
            CallLimit::new(process.descriptors.snapshot_calls, |most| {
                format!("{most} snapshots are being {verb} already")
            })
        };
        Self {
            commands: process.budget.share_for_commands(),
            commands_overdraft: Share::new("commands_overdraft", 1),
            streams: CallLimit::new(128, |most| {
                format!("this member has {most} streams of proposals already")
            }),
            subscribers: CallLimit::new(256, |most| format!("this member has {most} subscribers already")),
            snapshot_saves: snapshot_calls("saved"),
            snapshot_loads: snapshot_calls("loaded"),
            snapshot_lookups: Arc::new(Semaphore::new(1)),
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

    pub fn is_reached(&self) -> bool {
        self.permits.available_permits() == 0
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
