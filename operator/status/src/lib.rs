//! The status of a group: what it contains, and how its headline is decided. This crate does no I/O.
//!
//! ```text
//! planner ─┐
//! driver  ─┼─ append to ─> Findings ── Findings::headline ──> phase, message, blocked, conditions
//! host    ─┘
//! ```
//!
//! No stage of a pass writes the headline or removes what another stage has found. So two problems
//! show as two, and a local group is described by the same rules as one on Kubernetes.
//!
//! Before a host stores the status, a [`Tracker`] dates its problems. `reader.rs` is for those who read it.

mod document;
mod headline;
mod phase;
mod problem;
mod reader;
mod tracker;

pub use document::*;
pub use headline::{Activity, Draft, Findings, GroupCondition, Headline, condition};
pub use phase::Phase;
pub use problem::{Problem, ProblemKind, Severity};
pub use reader::Freshness;
pub use tracker::{Change, Tracker};
