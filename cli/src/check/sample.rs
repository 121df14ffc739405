//! What is known of a state at one position, and when two such states differ.

use anyhow::Result;
use bytes::Bytes;

use super::{
    app::{App, Release},
    snapshot::{Fingerprint, Snapshot, Strictness},
};

#[derive(Clone, Debug)]
pub struct Sample {
    pub position: u64,
    pub release: Release,
    /// It is empty if the app has none.
    pub hash: Bytes,
    pub deadline_micros: u64,
    pub fingerprint: Option<Fingerprint>,
    /// A large one is dropped once it has a fingerprint, unless it is to be loaded.
    pub snapshot: Option<Snapshot>,
}

/// What shows that two states differ. Of several, the first is named, as it is the surest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Evidence {
    Hash,
    Deadline,
    /// The snapshots are only this alike.
    Snapshot(Strictness),
}

impl Sample {
    /// A sample without a snapshot, of an app that is at this position.
    pub async fn take(app: &mut App, position: u64) -> Result<Self> {
        let progress = app.report().await?;
        Ok(Self {
            position,
            release: app.release,
            // A copy, since a slice would keep the whole buffer of the stream.
            hash: Bytes::copy_from_slice(&progress.state_hash),
            deadline_micros: progress.deadline_micros,
            fingerprint: None,
            snapshot: None,
        })
    }

    pub async fn add_snapshot(&mut self, app: &mut App) -> Result<Snapshot> {
        let (snapshot, fingerprint) = app.save().await?;
        self.fingerprint = Some(fingerprint);
        Ok(self.snapshot.insert(snapshot).clone())
    }

    pub fn has_hash(&self) -> bool {
        !self.hash.is_empty()
    }

    /// Unless the user says otherwise, a hash is trusted to notice a wrong order. Snapshots are compared
    /// beside it all the same, because it may leave a field out.
    pub fn difference(&self, other: &Self, strictness: Option<Strictness>) -> Option<Evidence> {
        let have_hashes = self.has_hash() && other.has_hash();
        // A release that adds a hash, or drops it, has not changed the state.
        if self.hash != other.hash && (have_hashes || self.release == other.release) {
            return Some(Evidence::Hash);
        }
        if self.deadline_micros != other.deadline_micros {
            return Some(Evidence::Deadline);
        }
        let likeness = self.fingerprint.as_ref()?.likeness(other.fingerprint.as_ref()?);
        (likeness < strictness.unwrap_or(Strictness::usual(have_hashes)))
            .then_some(Evidence::Snapshot(likeness))
    }
}
