//! The disk work by which a member keeps its history whole, as values that it hands to its driver.
//!
//! This file owns no state. It passes each chore to `scrub.rs` or to `repair`.

use frappe_core::{MemberId, Patch, PatchRequest, Slot};

use crate::{Error, HistoryStore, Need, Result, Scrubbed};

#[derive(Debug)]
pub enum Chore {
    /// Read the next part of the history, to see whether it is damaged.
    Scrub { begins_pass: bool },
    /// Take the next step of a repair, with a peer's patch if one has come. The repair is not over until the
    /// snapshot reaches the slot `snapshot_through`, even if no file is damaged.
    Repair { patch: Option<Patch>, snapshot_through: Slot },
    /// Read what a peer needs for its own repair.
    ReadPatch { peer: MemberId, request: PatchRequest },
}

/// What has come of a [`Chore`].
#[derive(Debug)]
pub enum ChoreResult {
    Scrub(Result<Scrubbed>),
    Repair(Result<Need>),
    ReadPatch { peer: MemberId, patch: Patch },
}

impl ChoreResult {
    pub fn error(&self) -> Option<&Error> {
        match self {
            Self::Scrub(Err(error)) | Self::Repair(Err(error)) => Some(error),
            _ => None,
        }
    }
}

impl HistoryStore {
    pub fn run(&self, chore: Chore) -> ChoreResult {
        match chore {
            Chore::Scrub { begins_pass } => ChoreResult::Scrub(self.scrub(begins_pass)),
            Chore::Repair { patch, snapshot_through } => {
                ChoreResult::Repair(self.repair(patch, snapshot_through))
            }
            Chore::ReadPatch { peer, request } => {
                ChoreResult::ReadPatch { peer, patch: self.read_patch(peer, request) }
            }
        }
    }
}
