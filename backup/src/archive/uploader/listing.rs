//! The uploader's listings of its folder, and the deletion of what they find to have expired.

use std::{collections::BTreeSet, time::Duration};

use anyhow::{Result, bail};
use frappe_core::ArchiveEnd;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep};

use super::{Duty, LONGEST_PAUSE, Source, Uploader};
use crate::archive::{
    Archive, Object, Timeline, TimelineId,
    mutants::{Mutant, broken},
    retention,
};

const DELETED_AT_ONCE: usize = 8;
const SHORTEST_LISTING_PERIOD: Duration = Duration::from_secs(2);

impl<S: Source> Uploader<S> {
    /// How often the folder is listed, which finds objects that have expired or vanished.
    fn listing_period(&self) -> Duration {
        (self.policy.keep_for / 4).clamp(SHORTEST_LISTING_PERIOD, Duration::from_secs(600))
    }

    /// The first listings follow each other sooner, since the last uploads of the uploader or the epoch before may
    /// still have been on their way. Without them the status would show a gap that is not there.
    pub(super) async fn keep_up_listing(&self) {
        let started = Instant::now();
        let mut due = started;
        loop {
            if self.end().is_none() || self.state.lock().present().is_none() || Instant::now() >= due {
                let outcome = self.list_and_begin().await;
                if !self.note(Duty::Listing, outcome).await {
                    due = Instant::now()
                        + started.elapsed().clamp(SHORTEST_LISTING_PERIOD, self.listing_period());
                }
            }
            sleep(self.tuning.tick).await;
        }
    }

    /// A timeline that has nothing yet begins at the end of what is committed.
    async fn list_and_begin(&self) -> Result<()> {
        self.list().await?;
        let listed = self.end();
        if listed.is_some_and(|end| end.cursor.position <= self.source.committed().position) {
            return Ok(());
        }
        let vouched = self.source.vouch().await;
        match listed {
            // Without a quorum, this member may be far behind the others.
            _ if vouched.until == 0 => sleep(LONGEST_PAUSE.min(self.policy.interval)).await,
            Some(end) if end.cursor.position > vouched.cursor.position => bail!(self.foreign_history()),
            None if self.end().is_none() => self.state.lock().advance(vouched),
            _ => {}
        }
        Ok(())
    }

    pub(super) async fn list(&self) -> Result<()> {
        let _one_at_a_time = self.listing.lock().await;
        let leaps = {
            let mut state = self.state.lock();
            state.recent = Some(Vec::new());
            state.leaps
        };
        let is_own = |id: TimelineId| {
            (id.is_of_same_group(self.id) || broken(Mutant::OtherGroupExpires)) && id.epoch <= self.id.epoch
        };
        let listed = Archive::list_where(&self.bucket, &self.folder, is_own).await;
        let (is_in_touch, now) = (self.source.is_in_touch(), self.source.now());
        let mut state = self.state.lock();
        let recent = state.recent.take().unwrap_or_default();
        let mut archive = listed?;
        let present = archive.timelines.pop_if(|timeline| timeline.id == self.id);
        let mut present = present.unwrap_or_else(|| Timeline::new(self.id));
        present.objects.extend(recent);
        if let Some(end) = present.spans().iter().map(|span| span.log_end).max_by_key(ArchiveEnd::extent) {
            state.advance(end);
        }
        archive.timelines.push(present);
        // Even a member that is out of touch leaves out of its claim what another may be deleting.
        let floor = state.floor.max(retention::floor(&archive.timelines, &self.policy, now));
        state.expired =
            floor.map_or(Vec::new(), |floor| retention::take_expired(&mut archive.timelines, floor));
        if is_in_touch || broken(Mutant::OwnClockTrusted) {
            state.floor = floor;
        } else {
            state.expired.clear();
        }
        if broken(Mutant::OtherGroupExpires) {
            archive.timelines.retain(|timeline| timeline.id.is_of_same_group(self.id));
        }
        if state.expired.is_empty() {
            state.failures[Duty::Deletion as usize] = None;
        }
        (state.archive, state.listed_leaps) = (Some(archive), leaps);
        drop(state);
        self.publish();
        Ok(())
    }

    pub(super) async fn keep_deleting(&self) {
        // By then no status shows what has expired any more.
        let grace = self.listing_period().min(Duration::from_secs(60));
        loop {
            let (expired, leaps) = {
                let mut state = self.state.lock();
                (std::mem::take(&mut state.expired), state.listed_leaps)
            };
            sleep(if broken(Mutant::DeletedWithoutGrace) { self.tuning.tick } else { grace }).await;
            // After a leap nothing is claimed, and the status keeps an older claim. A later listing finds these again.
            if !expired.is_empty() && self.state.lock().leaps == leaps {
                let outcome = self.delete(&expired).await;
                if outcome.is_ok() {
                    // A listing during the grace has found them again.
                    let deleted = BTreeSet::from_iter(expired);
                    self.state.lock().expired.retain(|object| !deleted.contains(object));
                }
                self.note(Duty::Deletion, outcome).await;
            }
        }
    }

    async fn delete(&self, expired: &[(TimelineId, Object)]) -> Result<()> {
        let (snapshots, rest) = expired.split_at(expired.partition_point(|(_, object)| object.is_snapshot()));
        // The snapshots go one by one, the oldest first, so that the windows only ever shrink from their start.
        let mut batches = [(snapshots, 1), (rest, DELETED_AT_ONCE)];
        if broken(Mutant::LogDeletedFirst) {
            batches.reverse();
        }
        for (objects, at_once) in batches {
            let delete = |(id, object)| async move { self.bucket.delete(&self.path(id, object)).await };
            stream::iter(objects.to_vec()).map(delete).buffer_unordered(at_once).try_collect::<()>().await?;
        }
        Ok(())
    }
}
