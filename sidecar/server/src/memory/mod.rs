//! The one budget for the memory that callers make the sidecar hold, and the parts that charge it.
//!
//! The budget is divided into fixed [`Share`]s, so that one kind of load cannot starve another. Memory is charged
//! before it is allocated. Where a caller could keep a charge for ever by not reading or not sending, the charge
//! is taken back when others need it.
//!
//! tonic keeps a buffer for each stream that is as large as the stream's largest message. So the streams that
//! there can be many of do their own framing, in `inbox` and `outbox`.

#[cfg(all(target_os = "linux", target_env = "gnu"))]
pub mod heap;
pub mod inbox;
pub mod log_readers;
pub mod outbox;
mod share;
pub mod unary;

use std::sync::Arc;

pub use share::{Charge, Share};

/// A flag, then the length in four bytes, come before each gRPC message.
const PREFIX_BYTES: usize = 5;
/// The same as tonic's limit.
const MAX_MESSAGE_BYTES: usize = 4 << 20;

/// What a caller on the app's port may send on one stream before the sidecar reads it.
pub const REQUEST_WINDOW_BYTES: u32 = 256 << 10;
/// Each connection on the app's port keeps a buffer as large as its largest frame.
pub const REQUEST_FRAME_BYTES: u32 = 64 << 10;

pub struct Budget {
    /// The buffers that each open call has of its own.
    pub calls: Arc<Share>,
    /// Requests that are arriving, or whose commands wait for room.
    pub requests: Arc<Share>,
    /// The same for snapshots. Commands may be waiting for the very snapshot that is arriving.
    pub uploads: Arc<Share>,
    /// Large events on their way to subscribers.
    pub events: Arc<Share>,
    /// What a stream may have in HTTP/2's buffers beyond its own allowance.
    pub responses: Arc<Share>,
    /// The subscribers and backups that read the log from the disk.
    pub log_readers: Arc<Share>,
    /// Places for one call each, for when `calls` is full. The calls that fill it may be waiting for these.
    pub spare_save: Arc<Share>,
    pub spare_load: Arc<Share>,
    pub spare_backup: Arc<Share>,
    commands_bytes: usize,
    /// The right of one message to be decoded although `requests` is full.
    overdraft: Arc<Share>,
}

impl Budget {
    pub fn new(bytes: usize) -> Self {
        let fortieths = |count| bytes / 40 * count;
        Self {
            calls: Share::new("calls", fortieths(16)),
            requests: Share::new("requests", fortieths(8)),
            uploads: Share::new("uploads", fortieths(1)),
            events: Share::new("events", fortieths(2)),
            responses: Share::new("responses", fortieths(1)),
            log_readers: Share::new("log_readers", fortieths(4)),
            spare_save: Share::new("spare_save", 1),
            spare_load: Share::new("spare_load", 1),
            spare_backup: Share::new("spare_backup", 1),
            commands_bytes: fortieths(8),
            overdraft: Share::new("overdraft", 1),
        }
    }

    /// Charges what decoding adds to a message that has arrived. If such messages filled `requests`, each would
    /// wait for the others for ever, so one at a time may go beyond it.
    pub async fn take_to_decode(&self, bytes: usize) -> Charge {
        if let Some(charge) = self.requests.try_take(bytes) {
            return charge;
        }
        tokio::select! {
            biased;
            charge = self.overdraft.take(1) => charge,
            charge = self.requests.take(bytes) => charge,
        }
    }

    /// The share for commands that wait to commit, and their unread answers. Each epoch's member gets it anew,
    /// since the commands that waited in the last epoch will never be answered.
    pub fn share_for_commands(&self) -> Arc<Share> {
        Share::new("commands", self.commands_bytes)
    }

    /// Whether callers hold far more than one busy app would.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    fn is_under_pressure(&self) -> bool {
        let shares = [&self.calls, &self.requests, &self.events, &self.log_readers];
        shares.iter().map(|share| share.used()).sum::<usize>()
            > shares.iter().map(|share| share.limit()).sum::<usize>() / 3
    }

    pub fn shares<'a>(&'a self, commands: &'a Share) -> [&'a Share; 7] {
        [
            &self.calls,
            &self.requests,
            &self.uploads,
            commands,
            &self.events,
            &self.responses,
            &self.log_readers,
        ]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shares_add_up_to_the_budget() {
        let budget = Budget::new(160 << 20);
        let commands = budget.share_for_commands();
        assert_eq!(budget.shares(&commands).map(Share::limit).iter().sum::<usize>(), 160 << 20);
        assert_eq!(commands.limit(), 32 << 20);
    }
}
