//! Connections between members and from the operator, over mutual TLS.
//!
//! A certificate's DNS names say who holds it: a member of a group, or that group's operator. They
//! say nothing of where it runs, because addresses are only hints. So [`dial`] takes an address and,
//! apart from it, whom to expect there, and a handler asks its [`Caller`] who is speaking.
//!
//! Each port has a number of [`Seats`], which bounds its connections.

mod accept;
mod dial;
mod names;
mod probes;
mod seats;
mod security;
#[cfg(test)]
mod tests;

use std::{io, path::PathBuf, time::Duration};

pub use accept::{Caller, Connection, begin_call, incoming, incoming_unix, peer_server, server};
pub use dial::{Expect, dial};
pub use names::{any_member_name, member_name, member_names, operator_name};
pub use probes::{Probed, serve_probes};
pub use seats::{CallInProgress, Seats};
pub use security::{CERTIFICATE_FILE, KEY_FILE, Pem, ROOTS_FILE, Security};

/// How long either end waits for a connection and its handshake.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

/// A connection that has been silent this long is pinged, and closed if no answer comes within
/// [`KEEPALIVE_TIMEOUT`]. This only frees resources: members judge each other by heartbeats.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(10);
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(20);

/// HTTP/2's default of 16 KiB would cut each batch of entries into dozens of frames.
const MAX_FRAME_BYTES: u32 = 256 << 10;

/// What one stream to the peer port may have under way.
const PEER_WINDOW_BYTES: u32 = 16 << 20;

/// Each message includes its cause.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read {}: {cause}", path.display())]
    Read { path: PathBuf, cause: io::Error },
    #[error("{what} cannot be used: {cause}")]
    Unusable { what: String, cause: String },
    #[error("cannot connect to {address}: {cause}")]
    Connect { address: String, cause: String },
}

impl Error {
    fn unusable(what: impl Into<String>, cause: impl ToString) -> Self {
        Self::Unusable { what: what.into(), cause: cause.to_string() }
    }
}
