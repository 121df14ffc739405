//! The loop that observes a group, plans and acts.
//!
//! A [`Host`] says what exists and carries out steps. A [`Driver`] asks the members how they are,
//! has the planner decide, keeps the certificates fresh, and drafts the group's status. Keep one driver
//! for each group and call [`Driver::reconcile`] again when its [`Pass`] says so, or sooner. A driver
//! remembers only timers and connections, so it may be dropped at any point.

mod admin;
mod archive;
mod authority;
mod backoff;
mod backup_client;
mod buckets;
mod certificate;
mod download;
mod driver;
mod failures;
mod host;
mod last_words;
mod observation;
mod remote_disk;
mod restore;
mod salvage;
mod summary;
#[cfg(test)]
mod tests;
mod tls;

pub use backoff::Backoff;
pub use backup_client::{BackupError, GroupBackupClient, Survivor};
pub use certificate::{Credentials, Signer};
pub use download::Download;
pub use driver::{Driver, Event, Pass, Wanted};
pub use frappe_backup::{Reach, Scan, Until};
pub use frappe_status::{self as status, Status};
pub use frappe_store::{Account, backup::Summary};
pub use host::{Host, HostError, HostResult, HostedMember, Inventory};
pub use last_words::last_words;
pub use restore::RestoreHandle;
pub use salvage::Salvage;
pub use summary::has_joined;
pub use tls::Tls;
