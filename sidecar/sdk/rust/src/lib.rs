//! What a Rust app links to replicate its state.
//!
//! Implement [`StateMachine`] and hand it to [`Replica::start`]. The replica then follows the
//! group's log through the local sidecar and applies every command to the state, whoever proposed
//! it. [`Replica::execute`] proposes a command and returns what `apply` made of it, and
//! [`Replica::read`] reads the state linearizably. [`testing`] runs a state machine with no sidecar.
//!
//! ```no_run
#![doc = include_str!("../examples/counter.rs")]
//! ```

// The sidecar decides, and `stream` carries out its steps, as `log.proto` describes them under `AttachRequest`.
// What must outlast a stream is in two plain values: `Machine` has the state, and `Requests` has what the app
// waits for.

mod abort;
mod app;
mod crash;
mod error;
mod lease;
mod machine;
mod replica;
mod requests;
mod shared;
mod sidecar;
mod snapshot;
mod stream;
pub mod testing;

pub use app::{Entry, Migrate, Migration, Rollback, StateMachine, Tick};
pub use error::Error;
pub use frappe_api::{
    MAX_COMMAND_BYTES,
    v1::{Cursor, Failure, Outcome, Reason, StatusResponse as Status},
};
pub use lease::{Lease, Token};
pub use replica::{Pending, Replica};
pub use shared::Options;
pub use snapshot::Snapshot;
