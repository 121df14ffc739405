//! The sidecar, the SDK and the kv example, as their users see them.
#![cfg(target_os = "linux")]

mod addresses;
mod app_health;
mod attach;
mod backlogs;
mod bad_input;
mod calls;
mod clocks;
mod descriptors;
mod disks;
mod epochs;
mod kv;
mod limits;
mod membership;
mod memory;
mod metrics;
mod nemesis;
mod repairs;
mod sdk;
mod sessions;
mod snapshots;
mod speculation;
mod syncs;
mod tls;
mod transfer;
mod upgrades;
mod volumes;

use std::fmt::Debug;

use frappe_api::v1::{Failure, Outcome, Reason};

/// Asserts a refusal that changed nothing, and returns its message.
#[track_caller]
fn refused<T: Debug>(result: Result<T, Failure>, reason: Reason) -> String {
    let failure = result.unwrap_err();
    assert_eq!((failure.reason(), failure.outcome()), (reason, Outcome::NotCommitted), "{failure}");
    failure.message
}
