//! The links between members: dialling, accepting, and finding members that have moved.
//!
//! These tasks move frames between sockets and the active member, which decides whom to link with.

mod discovery;
mod hello;
mod incoming;
mod outgoing;

pub use discovery::{check_epoch, find_lost_members};
pub use incoming::{MAX_FRAME_BYTES, Service};
pub use outgoing::send;
