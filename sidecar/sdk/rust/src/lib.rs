//! What a Rust app links to replicate its state.
//!
//! Implement [`StateMachine`] and hand it to [`Replica::start`]. The replica then follows the
//! group's log through the local sidecar and applies every command to the state, whoever proposed
//! it. [`Replica::execute`] proposes a command and returns what `apply` made of it, and
//! [`Replica::read`] reads the state linearizably.
//!
//! ```no_run
#![doc = include_str!("../examples/counter.rs")]
//! ```

// Inside, the tasks share one `Shared`: `follow` applies the log, `propose` sends commands,
// `barrier` serves readers and `report` tells the sidecar how far the app has come. Each reconnects
// by itself. What they must remember is in two plain values, `Machine` and `Commands`. Each module has
// a twin of the same name in the Python SDK: fix a fault in both.

mod app;
mod barrier;
mod commands;
mod error;
mod follow;
mod machine;
mod propose;
mod replica;
mod report;
mod shared;
mod sidecar;
mod snapshot;

pub use app::{Entry, Rollback, StateMachine};
pub use error::Error;
pub use frappe_api::{
    MAX_COMMAND_BYTES,
    v1::{Cursor, Failure, Outcome, Reason, StatusResponse as Status},
};
pub use replica::{Pending, Replica};
pub use shared::Options;
pub use snapshot::Snapshot;
