//! One member of a group as a synchronous value: all that a sidecar decides, with no I/O.
//!
//! The server and the simulator both drive this crate, so what the simulator checks is what ships.
//! It uses the store's types, but never calls anything that reads or writes a disk.
//!
//! A process is in one state of its [`Lifecycle`]. While it is active it owns a [`Member`], and repeats:
//!
//! 1. [`Member::set_time`], then any inputs: hellos, envelopes, proposals, reports, finished disk work.
//! 2. [`Member::turn`], which hands over each [`Effect`] that the driver must carry out.
//!
//! A turn is due after inputs, and at least every [`frappe_core::Config::tick`]. Each app that follows
//! the log has an [`Attachment`] or a [`Subscriber`], which the driver steps as fast as that app reads.
//!
//! The `member` folder holds the [`Member`] and its turn. The driver holds the values of `lifecycle`,
//! `attachment` and `subscriber`. The other files are the member's parts, and the values that it takes and gives.

mod app;
mod app_watch;
mod archiving;
mod attached;
mod attachment;
mod conditions;
mod config;
mod disk_speed;
mod effect;
mod epoch_check;
mod hello;
mod lifecycle;
mod member;
mod newcomers;
mod proposals;
mod refusals;
mod repairer;
mod roles;
mod room;
mod scrubber;
mod snapshot_wish;
mod snapshots;
mod speculation;
mod state_hashes;
mod store_index;
mod subscriber;
mod tail_cache;
#[cfg(test)]
mod testing;
mod timers;

pub use app::{AppCursor, AppReport};
pub use app_watch::AppState;
pub use archiving::{ArchiveTerms, Archiving};
pub use attached::AttachmentId;
pub use attachment::{Attachment, messages as attach};
pub use conditions::{Condition, ConditionKind, conditions};
pub use config::Config;
pub use effect::{Effect, HistoryChange};
pub use epoch_check::CheckId;
pub use frappe_store::{Chore, Clip, Halt};
pub use hello::{Hello, Identity, Refusal};
pub use lifecycle::{Introduction, Lifecycle};
pub use member::{AmendError, Member, Start, UpkeepCounts};
pub use newcomers::Serve;
pub use proposals::{Answers, EarlyAnswers, Unwritable};
pub use roles::{MemberView, Role};
pub use snapshot_wish::{SnapshotWish, WishProgress};
pub use store_index::StoreIndex;
pub use subscriber::{Entry, EntryBatch, Event, Step, Subscriber, Subscription};
