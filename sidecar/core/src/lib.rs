//! The replica as a synchronous value: speculative branching Paxos with no I/O.
//!
//! `docs/protocol.md` states the rules that comments here cite by number.
//!
//! A driver owns a [`Replica`] and repeats one turn:
//!
//! 1. [`Replica::set_time`], then any inputs: envelopes, proposals, reads, finished writes.
//! 2. [`Replica::flush`], which returns what to send and what to tell the app.
//! 3. [`Replica::take_write`], whose batch goes to the store. When it is synced, [`Replica::synced`].
//!
//! The driver has no ordering duty that safety rests on. A message that must wait for the disk is
//! held back here until its write is reported synced, and envelopes may be lost, repeated or
//! reordered. A turn is due at least every [`Config::tick`].
//!
//! The `replica` folder runs the protocol, and its `mod.rs` says which file owns what. The files beside this
//! one are the values that it works on, with their own rules: `durable` drops dead branches, `trunk_state`
//! drops duplicates, `annotations` keeps app versions and skips, `well_formed` refuses bad envelopes, and
//! `salvage` picks the history for a recovery. `numbers` makes slots, positions and ids distinct types, and
//! `wire` encodes them.

mod annotations;
mod checkpoint;
mod config;
mod durable;
mod entry;
mod epoch;
mod journal;
mod leases;
mod level;
mod log;
mod message;
pub mod mutants;
mod numbers;
mod output;
pub mod quorum;
mod replica;
mod salvage;
#[cfg(test)]
mod samples;
mod trunk_state;
mod well_formed;
pub mod wire;

pub use annotations::{Amendment, Annotations, FIRST_APP_VERSION, Kind, MAX_NOTES, Rise, Run};
pub use config::{COMMAND_COST_BYTES, Config, MAX_MEMBERS, MAX_PENDING_BRANCHES, MAX_SESSIONS, MAX_VOTERS};
pub use durable::{Accept, Change, Chosen, Committed, Durable, Extent, Record};
pub use entry::{Ballot, Batch, Body, BranchSpec, Command, Cursor, Entry, Service, Tick};
pub use epoch::{Bootstrap, Inheritance};
pub use journal::{Write, WriteBatch};
pub use leases::{Lease, LeaseRequest, Leases, MAX_LEASES};
pub use level::{BACKLOG_LEVEL, EVICTION_LEVEL, FIRST_LEVEL, LATEST_LEVEL, Level, SERVICE_LEVEL};
pub use log::Log;
pub use message::{
    ArchiveEnd, ArchiveHealth, Chunk, Contact, Envelope, Fetch, Health, History, Message, Partial, Patch,
    PatchRequest, SnapshotInfo, StateHash,
};
pub use numbers::{BranchId, MemberId, Position, Slot};
pub use output::{HistoryRequest, Intake, Output, Piece, Received, TransferId};
pub use replica::{
    Boot, BranchReport, BranchView, ClockView, Counts, PeerView, Recon, ReconError, Replica, TransferView,
};
pub use salvage::Holding;
pub use trunk_state::{Delivery, TrunkState, Verdict};

/// Identifies one start of a member's process. It is drawn at random.
pub type Incarnation = u64;
/// Microseconds, as a span or on the driver's monotonic clock.
pub type Micros = u64;
/// Numbers an incarnation's proposals, and separately its reads, from 0.
pub type Ticket = u64;

/// Something from a disk or a peer that no correct member writes. It holds the reason.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub String);

impl From<prost::DecodeError> for Malformed {
    fn from(error: prost::DecodeError) -> Self {
        Self(error.to_string())
    }
}

fn require(holds: bool, otherwise: &str) -> Result<(), Malformed> {
    if holds { Ok(()) } else { Err(Malformed(otherwise.into())) }
}
