//! Runs real `frappe` processes on loopback, and plays their operator and their apps.
//!
//! A [`Group`] owns its processes, volumes and addresses, and removes them when dropped. Helpers
//! wait for conditions and panic at a deadline, so a test reads as a list of steps. If a test
//! panics, the ends of the processes' logs are printed and the group's folder is kept.
//!
//! It needs Linux: all of 127.0.0.0/8, `/proc`, and sock_diag(7).

mod app;
mod authority;
mod clock;
mod disk;
mod group;
pub mod history;
mod load;
mod member;
pub mod nemesis;
mod network;
mod process;
mod sockets;
mod stores;

use std::{path::PathBuf, sync::OnceLock, time::Duration};

pub use app::{App, Subscription, noise};
pub use authority::Authority;
pub use disk::delay_syncs;
pub use group::{Group, Setup};
pub use load::Load;
pub use member::{Kv, Member};
pub use network::Network;
pub use process::{Process, Usage};
pub use stores::{Azurite, SeaweedFs};
use tokio::time::{Instant, sleep, timeout_at};

/// How long anything may take. It is reached only by a failing test, so it allows for a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Set this to override the search in [`frappe_binary`].
pub static FRAPPE_BINARY: OnceLock<PathBuf> = OnceLock::new();

/// The binary under test: `FRAPPE_BIN`, or the one that was built beside this program.
pub fn frappe_binary() -> PathBuf {
    let beside = || {
        let program = std::env::current_exe().ok()?;
        program.ancestors().skip(1).take(2).map(|dir| dir.join("frappe")).find(|path| path.is_file())
    };
    let named = FRAPPE_BINARY.get().cloned().or_else(|| std::env::var_os("FRAPPE_BIN").map(PathBuf::from));
    named.or_else(beside).expect("run `cargo build -p frappe` first, or set FRAPPE_BIN")
}

/// The last release's binary, which `tests/run` builds and names in `FRAPPE_RELEASED_BIN`. Without it
/// the test is skipped, which in CI is a failure.
pub fn released_binary() -> Option<PathBuf> {
    let binary = std::env::var_os("FRAPPE_RELEASED_BIN").map(PathBuf::from);
    if binary.is_none() {
        assert!(std::env::var_os("CI").is_none(), "FRAPPE_RELEASED_BIN is not set");
        eprintln!("SKIPPED: this test needs FRAPPE_RELEASED_BIN=$(tests/released)");
    }
    binary
}

/// Tries `attempt` until it gives something.
pub async fn eventually<T>(what: &str, mut attempt: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match timeout_at(deadline, attempt()).await {
            Ok(Some(found)) => return found,
            Ok(None) if Instant::now() < deadline => sleep(Duration::from_millis(20)).await,
            _ => panic!("waited in vain until {what}"),
        }
    }
}

/// Waits until `condition` holds.
pub async fn until(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    eventually(what, async || condition().await.then_some(())).await;
}

/// Waits for a future that must not hang.
pub async fn within<T>(what: &str, future: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, future).await.unwrap_or_else(|_| panic!("waited in vain for {what}"))
}
