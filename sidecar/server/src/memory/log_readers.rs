//! Turns at reading the log from the disk. A reader holds an open segment and its last frames, so only a few
//! read at once, and one whose caller does not keep up gives its turn away.

use std::time::Duration;

use frappe_store::HistoryStore;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::{Charge, Share};

/// However small the frames are, no more than this many read at once, since each needs a file descriptor.
const MOST_READERS: usize = 4;
/// How long a turn lasts while others wait. Each new one begins by replaying part of a segment.
const TURN: Duration = Duration::from_millis(200);
/// How long a reader may wait for its caller while others wait for a turn, and while none does.
const PAUSE_IF_WANTED: Duration = Duration::from_millis(10);
const PAUSE: Duration = Duration::from_millis(500);

pub struct ReadingTurn {
    charge: Charge,
    since: Instant,
}

fn needed_bytes(share: &Share, history_store: &HistoryStore) -> usize {
    history_store.reader_bytes().max(share.limit() / MOST_READERS)
}

impl ReadingTurn {
    pub async fn take(share: &Share, history_store: &HistoryStore) -> Self {
        Self { charge: share.take(needed_bytes(share, history_store)).await, since: Instant::now() }
    }

    /// It is also over if the log has turned out to have larger frames than were charged for.
    pub fn is_over(&self, share: &Share, history_store: &HistoryStore) -> bool {
        share.is_wanted() && self.since.elapsed() > TURN
            || !share.is_covered_by(&self.charge, needed_bytes(share, history_store))
    }

    /// Returns when a reader that has waited for its caller since this call must give up its turn.
    pub fn forfeited<'a>(&self, share: &'a Share) -> impl Future<Output = ()> + use<'a> {
        let since = self.since;
        async move {
            sleep(PAUSE_IF_WANTED).await;
            let _ = timeout(PAUSE, share.wanted()).await;
            // Two readers must not evict each other at every short wait. But a long queue may be all of
            // callers that do not read, and a whole turn for each would hold up one that does.
            sleep_until(since + TURN / share.waiters().max(1) as u32).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_reader_keeps_its_whole_turn_against_one_other() {
        let share = Share::new("test", 1);
        let turn = ReadingTurn { charge: share.take(1).await, since: Instant::now() };
        tokio::select! {
            _ = share.take(1) => panic!("the turn is taken"),
            () = turn.forfeited(&share) => assert!(turn.since.elapsed() >= TURN),
        }
    }
}
