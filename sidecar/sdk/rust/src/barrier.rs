//! Shares one `ReadBarrier` call among all waiting readers.
//!
//! Calls are numbered rounds, one at a time. A reader may use any round that *starts* after it
//! arrived; the one in flight could be older than a write that the reader has already seen.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use frappe_api::v1::ReadBarrierRequest;
use tokio::sync::{Notify, watch};

use crate::{
    Cursor, Error, Failure,
    sidecar::{self, Backoff, Client},
};

pub(crate) struct Barriers {
    started: AtomicU64,
    wanted: AtomicU64,
    wake: Notify,
    /// The last round that ended with an answer.
    finished: watch::Sender<(u64, Result<Cursor, Failure>)>,
}

impl Barriers {
    pub fn new() -> Self {
        let finished = watch::Sender::new((0, Ok(Cursor::default())));
        Self { started: 0.into(), wanted: 0.into(), wake: Notify::new(), finished }
    }

    /// A cursor at or after all that was committed before this call.
    pub async fn next(&self) -> Result<Cursor, Error> {
        let mut finished = self.finished.subscribe();
        let round = self.started.load(SeqCst) + 1;
        if self.wanted.fetch_max(round, SeqCst) < round {
            self.wake.notify_one();
        }
        let finished = finished.wait_for(|finished| finished.0 >= round).await;
        finished.expect("`self` holds the sender").1.clone().map_err(Error::Failed)
    }

    pub async fn run(&self, mut client: Client) {
        let mut backoff = Backoff::default();
        loop {
            while self.wanted.load(SeqCst) <= self.finished.borrow().0 {
                self.wake.notified().await;
            }
            let round = self.started.fetch_add(1, SeqCst) + 1;
            match client.read_barrier(ReadBarrierRequest {}).await.map_err(Failure::from) {
                Err(failure) if sidecar::passes(&failure) => backoff.pause().await,
                result => {
                    backoff.failures = 0;
                    let cursor = result.map(|response| response.into_inner().cursor.unwrap_or_default());
                    self.finished.send_modify(|finished| *finished = (round, cursor));
                }
            }
        }
    }
}
