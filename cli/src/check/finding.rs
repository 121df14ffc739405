//! The trials that an app is put through, and what one of them can find.

use std::collections::BTreeSet;

use super::{
    app::{Failure, Release},
    sample::{Evidence, Sample},
    window::Window,
};

/// A way to replay the log. The reference is compared with nothing, and each of the others with the
/// reference.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trial {
    /// One process of the new release, straight through.
    Reference,
    /// The same again, later.
    Repeat,
    /// At each of several places, a fresh process loads the snapshot of the last one and goes on.
    Restores,
    /// One process of the old release, straight through.
    OldRelease,
    /// As with `Restores`, but the releases take turns.
    Rollout,
}

impl Trial {
    pub fn first_release(self) -> Release {
        if matches!(self, Self::OldRelease | Self::Rollout) { Release::Old } else { Release::New }
    }

    /// The releases that the state passes through at one place, when it is in this one. In a rollout each
    /// loads the other's snapshot at every place, so that a fault in either direction can be narrowed down.
    pub fn successors(self, release: Release) -> &'static [Release] {
        match (self, release) {
            (Self::Restores, _) => &[Release::New],
            (Self::Rollout, Release::Old) => &[Release::New, Release::Old, Release::New],
            (Self::Rollout, Release::New) => &[Release::Old, Release::New, Release::Old],
            _ => &[],
        }
    }
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub trial: Trial,
    /// The replay begins at the start of the log all the same, and ends with the window.
    pub window: Window,
    /// Where the state is handed to a fresh process.
    pub handovers: BTreeSet<u64>,
}

#[derive(Debug)]
pub enum Problem {
    Failure(Failure),
    /// The first sample is the reference's or, in a handover, that of the process that saved.
    Difference(Evidence, Box<[Sample; 2]>),
}

#[derive(Debug)]
pub struct Finding {
    pub trial: Trial,
    pub problem: Problem,
    /// It was seen at the end of this window, and not at its beginning.
    pub window: Window,
    /// It showed as soon as a snapshot was loaded, with nothing applied since.
    pub is_in_handover: bool,
    /// Where the process had loaded the snapshot of another, if it had.
    pub restored_at: Option<u64>,
    /// The hashes agreed at the window's beginning, but the snapshots were not compared there.
    pub may_be_earlier: bool,
}

impl Finding {
    pub fn position(&self) -> u64 {
        self.window.through
    }

    pub fn is_located(&self) -> bool {
        self.window.width() <= 1 && !self.may_be_earlier
    }
}
