//! What the cluster tests share.
//!
//! A test takes a [`Site`]: a namespace with an operator of its own, so that tests run side by side
//! and may stop their operator. It acts as a user would, with kubectl, Helm and `frappe`, while a
//! [`Load`] writes through every pod and a [`Journal`] keeps every state that the group goes through.
//! The only cluster that is ever touched is the one in `FRAPPE_TEST_KUBECONFIG`, which tests/run sets.

pub mod cluster;
mod history;
mod journal;
mod load;
pub mod proxy;
pub mod s3;
mod service_clients;
mod site;
mod user;

use std::time::{Duration, Instant};

pub use journal::Journal;
pub use load::{Load, Outcome};
pub use service_clients::ServiceClients;
pub use site::{Site, is_ready, kv, with_tools};

/// Generous, because the machine may be busy. Nothing waits this long unless it is about to fail.
pub const DEADLINE: Duration = Duration::from_secs(180);

/// Polls until `check` gives something.
pub async fn eventually<T>(what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        let checked = tokio::time::timeout(DEADLINE, check()).await;
        if let Some(found) = checked.unwrap_or_else(|_| panic!("no answer while waiting until {what}")) {
            println!("{what}: after {:.1} s", started.elapsed().as_secs_f64());
            return found;
        }
        assert!(started.elapsed() < DEADLINE, "timed out waiting until {what}");
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}

pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    eventually(what, async || holds().await.then_some(())).await;
}
