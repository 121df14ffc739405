//! How a connection reaches the replicated store, and what it tells its client when that fails.

use bytes::Bytes;
use frappe_sdk::{Error, Outcome, Pending, Replica};

use crate::{resp::Reply, store::Store};

#[derive(Clone)]
pub struct Group {
    pub replica: Replica<Store>,
    pub speculative: bool,
}

impl Group {
    /// Submits a copy, so that a queued command does not hold the connection's whole buffer.
    pub async fn submit(&self, raw: &[u8]) -> Result<Pending<Reply>, Error> {
        let (replica, command) = (&self.replica, Bytes::copy_from_slice(raw));
        if self.speculative {
            replica.submit_speculative(command).await
        } else {
            replica.submit(command).await
        }
    }

    pub async fn execute(&self, raw: &[u8]) -> Reply {
        async { self.submit(raw).await?.await }.await.unwrap_or_else(failed_write)
    }

    pub async fn read<T>(&self, query: impl FnMut(&Store) -> T) -> Result<T, Error> {
        if self.speculative { self.replica.read_local(query).await } else { self.replica.read(query).await }
    }
}

/// The code tells the client whether it is safe to send the write again.
pub fn failed_write(error: Error) -> Reply {
    let code = match error.outcome() {
        Outcome::NotCommitted => "TRYAGAIN",
        Outcome::Unknown => "UNKNOWN",
        Outcome::Committed => "COMMITTED",
    };
    Reply::Error(format!("{code} {error}"))
}

/// For a request that can have changed no key.
pub fn try_again(error: Error) -> Reply {
    Reply::Error(format!("TRYAGAIN {error}"))
}
