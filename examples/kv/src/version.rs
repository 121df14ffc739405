//! How the store gains commands while old and new apps run side by side.
//!
//! The replicated state has a version, which starts at 1. Under version 1 this app applies the log
//! exactly as the app of release 0.2.0 does, and writes the same snapshots. When a client first needs
//! version 2, and every member's app has it, an entry raises the version at one position for all of
//! them. From then on the state alone decides.
//!
//! That is not the group's app version, which rises to 2 by itself once every member runs this app, and
//! then keeps old apps out. The store does not go by `Entry::version`, because it must also gain its
//! commands in a group whose feature level is too low for app versions.

use std::time::Duration;

use frappe_sdk::Error;
use tokio::time::{Instant, sleep};

use crate::{group::Group, resp::Reply};

/// How long a command waits for the other apps. Stock clients wait at least three seconds for an answer.
const PATIENCE: Duration = Duration::from_secs(2);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

const WARNING_INTERVAL: Duration = Duration::from_secs(5);

/// How the entry that raises the version begins. No client can write it, since it is not a command.
pub const RAISE: &str = "RAISE-VERSION ";

#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Eq, Ord)]
pub enum Version {
    #[default]
    V1 = 1,
    /// Transactions, FLUSHALL, and the writes that `command.rs` marks with `v2`.
    V2 = 2,
}

impl Version {
    pub const NEWEST: Self = Self::V2;

    pub fn from_number(number: u64) -> Option<Self> {
        [Self::V1, Self::V2].into_iter().find(|&version| version as u64 == number)
    }

    /// The version that an entry raises the state to, from the text after [`RAISE`].
    ///
    /// # Panics
    ///
    /// If a later app has raised it beyond this one. To go on would be to ignore that app's writes.
    pub fn raised_by(text: &[u8]) -> Option<Self> {
        let number: u64 = str::from_utf8(text).ok()?.parse().ok()?;
        let newest = Self::NEWEST as u64;
        assert!(
            number <= newest,
            "the store has moved on to version {number}; this app has version {newest}"
        );
        Self::from_number(number)
    }

    /// The answer to a command that needs this version, from a store that lacks it.
    pub fn refusal(self) -> Reply {
        let number = self as u64;
        Reply::Error(format!(
            "TRYAGAIN this command needs version {number} of the store, and not every member's app is known \
             to have it yet"
        ))
    }
}

/// Returns whether the state has the version, after raising it if that is safe or soon becomes so.
pub async fn reach(group: &Group, needed: Version) -> Result<bool, Error> {
    if group.replica.read_local(|store| store.version() >= needed).await? {
        return Ok(true);
    }
    let deadline = Instant::now() + PATIENCE;
    loop {
        // This is never below the group's app version. Until that has risen, it is 0 while a member starts.
        if group.replica.status().await?.lowest_app_version >= needed as u64 {
            group.submit(format!("{RAISE}{}", needed as u64).as_bytes()).await?.await?;
            return Ok(true);
        }
        // Another member may have raised it, in an entry that this one has yet to apply.
        let is_last_try = Instant::now() >= deadline;
        let is_raised = group.read(|store| store.version() >= needed).await?;
        if is_raised || is_last_try {
            return Ok(is_raised);
        }
        sleep(RETRY_INTERVAL).await;
    }
}

/// Until the group's app version has risen, the sidecars let an app of version 1 in. It stops at a later
/// snapshot, but passes over a later entry without a word. Its hash then differs, and this names the cause.
pub async fn warn_of_old_apps(group: Group) {
    loop {
        sleep(WARNING_INTERVAL).await;
        let Ok(version @ 2..) = group.replica.read_local(|store| store.version() as u64).await else {
            continue;
        };
        for member in group.replica.status().await.map(|status| status.members).unwrap_or_default() {
            if (1..version).contains(&member.app_version) {
                tracing::error!(
                    "the app of {} is too old for version {version} of the store, and misses writes: \
                     replace that member with one that runs this app",
                    member.name
                );
            }
        }
    }
}
