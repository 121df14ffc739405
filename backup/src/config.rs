//! What a host tells its sidecars about their group's folder in a bucket. It reaches them as a file, which they
//! read again when it changes, so that they need neither a restart nor a running operator.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Settings;

/// The uploader has the name of every object in memory.
const MAX_INTERVALS_KEPT: u32 = 300_000;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Config {
    /// The URL of the group's own folder.
    pub url: String,
    #[serde(default)]
    pub settings: Settings,
    /// Tells this group from any other that has its history, such as one that was started from a copy of its
    /// volumes. It must be the same on all members, and should last as long as the group.
    pub owner: String,
    /// It is set if the log is to be archived.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub archive: Option<Policy>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Policy {
    /// How soon a committed command is to be in the bucket.
    pub interval: Duration,
    /// A snapshot is uploaded this often, unless nothing was committed, and sooner if the log grows large.
    pub snapshot_every: Duration,
    /// The window reaches back at least this far, once the archive is that old.
    pub keep_for: Duration,
    /// So many snapshots are kept, with the log after them, however old they are.
    pub keep: usize,
    /// The most log that a member keeps for a bucket that is down.
    pub max_log_bytes: u64,
}

impl Default for Policy {
    fn default() -> Self {
        const DAY: Duration = Duration::from_secs(86_400);
        Self {
            interval: Duration::from_secs(10),
            snapshot_every: DAY,
            keep_for: 7 * DAY,
            keep: 2,
            max_log_bytes: 1 << 30,
        }
    }
}

impl Policy {
    /// What `keep_for` is unless the user says: a week, or as long as a very short interval allows.
    pub fn usual_keep_for(interval: Duration) -> Duration {
        Self::default().keep_for.min(interval.saturating_mul(MAX_INTERVALS_KEPT))
    }

    /// Returns the field that is out of range, as the resource spells it, and what it must be.
    pub fn check(&self) -> Result<(), (&'static str, &'static str)> {
        let seconds = |from, to| Duration::from_secs(from)..=Duration::from_secs(to);
        const CENTURY: u64 = 36_525 * 86_400;
        let rules = [
            (seconds(1, 3600).contains(&self.interval), "interval", "from 1s to 1h"),
            (seconds(1, CENTURY).contains(&self.snapshot_every), "snapshotEvery", "from 1s to 100 years"),
            (seconds(1, CENTURY).contains(&self.keep_for), "keepFor", "from 1s to 100 years"),
            (self.keep >= 1, "keep", "at least 1"),
            (
                self.keep_for <= self.interval.saturating_mul(MAX_INTERVALS_KEPT),
                "keepFor",
                "at most 300,000 times the interval",
            ),
        ];
        rules.into_iter().find(|rule| !rule.0).map_or(Ok(()), |(_, field, range)| Err((field, range)))
    }

    /// A lag beyond this is a problem of the group.
    pub fn tolerated_lag(&self) -> Duration {
        (3 * self.interval).max(Duration::from_secs(30))
    }
}

/// FNV-1a. It is part of the archive's names, so it never changes.
pub(crate) fn digest(text: &str) -> u64 {
    text.bytes()
        .fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
}

impl Config {
    /// Identifies the place that the archive goes to. New credentials or a new policy do not change it.
    pub fn destination(&self) -> u64 {
        let endpoint = self.settings.endpoint.as_deref().unwrap_or_default();
        digest(&format!("{endpoint} {} {}", self.url.trim_end_matches('/'), self.owner))
    }
}
