//! How the process's file descriptors are shared out, so that callers never take those that the log, the
//! snapshots and the links to peers need.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// For the runtime, the listeners, the volume's lock, the log, the snapshots, the certificates, and the few
/// readers of the log that run at once.
const RESERVED: usize = 48;
/// Below this limit the shares are too small for a group of a usual size.
const LEAST_LIMIT: usize = 128;

/// How many there may be of each thing that holds a descriptor for a caller.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Descriptors {
    pub app_connections: usize,
    /// As many again are left free for the connections that this member dials.
    pub peer_connections: usize,
    pub probe_connections: usize,
    /// So many snapshots may be saved at once, and so many loaded.
    pub snapshot_calls: usize,
    /// On each of the two ports that serve backups.
    pub backup_calls: usize,
}

impl Descriptors {
    /// Raises the soft limit to the hard one, and shares out what the process then has.
    pub fn claim() -> Self {
        let most = getrlimit(Resource::Nofile).maximum;
        // macOS has no hard limit, and refuses a soft one above this.
        let wanted = Rlimit { current: most.or(Some(10_240)), maximum: most };
        if let Err(error) = setrlimit(Resource::Nofile, wanted) {
            tracing::warn!("cannot raise the limit on open files: {error}");
        }
        let limit = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize);
        let shares = Self::within(limit);
        if limit < LEAST_LIMIT {
            tracing::warn!(
                "only {limit} files may be open, and a sidecar needs {LEAST_LIMIT}: raise `ulimit -n`"
            );
        } else if shares != Self::within(usize::MAX) {
            let Self { app_connections, peer_connections, .. } = shares;
            tracing::info!(app_connections, peer_connections, "only {limit} files may be open");
        }
        shares
    }

    fn within(limit: usize) -> Self {
        let shared = limit.saturating_sub(RESERVED);
        // 64 members have two links each, and may all say hello besides.
        let peer_connections = (shared / 5).clamp(8, 256);
        let probe_connections = (shared / 16).clamp(2, 64);
        let snapshot_calls = (shared / 16).clamp(2, 16);
        let backup_calls = (shared / 32).clamp(1, 4);
        let others = probe_connections + 2 * (peer_connections + snapshot_calls + backup_calls);
        // The upper bound is for the sake of memory: each connection has buffers of its own.
        let app_connections = shared.saturating_sub(others).clamp(4, 512);
        Self { app_connections, peer_connections, probe_connections, snapshot_calls, backup_calls }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shares_never_reach_into_the_reserve() {
        for limit in LEAST_LIMIT..5000 {
            let shares = Descriptors::within(limit);
            let paired = shares.peer_connections + shares.snapshot_calls + shares.backup_calls;
            let total = shares.app_connections + shares.probe_connections + 2 * paired;
            assert!(total + RESERVED <= limit && shares.app_connections >= 16, "{limit}: {shares:?}");
        }
        assert_eq!(Descriptors::within(2048), Descriptors::within(usize::MAX));
    }
}
