//! Keeps a timeline up to date from one member.
//!
//! Three duties run side by side, so that neither a large snapshot nor a long listing delays the log:
//!
//! - the log goes on from the furthest end that any member has uploaded;
//! - a snapshot is uploaded at that end when none reaches it, or the last one is old. Before that, a window that
//!   stops short of the end is joined to what follows it, if the member has the log;
//! - the folder is listed from time to time, and what has expired is deleted.
//!
//! An uploader may be dropped at any point, and needs no state from the one before. It claims a window only from
//! objects that it has listed or written, and stops claiming a part some time before it deletes it.

#[cfg(test)]
mod tests;

use std::{collections::BTreeSet, time::Duration};

use anyhow::{Result, bail};
use bytes::Bytes;
use frappe_core::{ArchiveEnd, Cursor, Position};
use frappe_store::{Error, LogPiece, backup::Head};
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use object_store::path::Path;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::{
    Archive, Kind, Object, Timeline, TimelineId, Window,
    history::join,
    mutants::{Mutant, broken},
    retention::{self, Floor},
    timeline::Span,
};
use crate::{Bucket, Policy, explain};

/// So many pieces of log are on their way at once.
const UPLOADED_AT_ONCE: usize = 3;
const DELETED_AT_ONCE: usize = 8;
/// After so many failures in a row, another member should try.
const FAILURES_BEFORE_HAND_OVER: u32 = 3;
const SHORTEST_LISTING_PERIOD: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

pub type SnapshotContent = BoxStream<'static, Result<Bytes>>;

/// The member that an uploader works from.
pub trait Source: Sync {
    /// The group's clock, in microseconds since 1970, or else this machine's.
    fn now(&self) -> u64;

    /// Whether this member hears its group. If not, its clock may be wrong and another member may be uploading, so
    /// it deletes nothing.
    fn is_in_touch(&self) -> bool;

    /// The time at which this member became active in the epoch. The epoch had begun by then.
    fn active_since(&self) -> u64;

    fn committed(&self) -> Cursor;

    /// An end at or after all that was committed before the call. Without a quorum, it is what this member has
    /// committed, with the time 0.
    fn vouch(&self) -> impl Future<Output = ArchiveEnd> + Send;

    /// The furthest end that any member has reported as uploaded.
    fn uploaded(&self) -> Option<ArchiveEnd>;

    /// Whether so much log has gathered after this position that it should not wait for the interval.
    fn has_much_log_after(&self, position: Position) -> bool;

    /// Whether no other member has the log that this one has clipped.
    fn may_leave_gap(&self) -> bool;

    /// See [`frappe_store::LogExport::piece`].
    fn read_log(
        &self,
        after: Cursor,
        goal: ArchiveEnd,
    ) -> impl Future<Output = frappe_store::Result<Option<LogPiece>>> + Send;

    /// A backup that ends exactly there. It is `None` if the member's snapshot is later or is void, or if a skip or a
    /// repair has come after that end.
    fn open_snapshot(
        &self,
        end: ArchiveEnd,
    ) -> impl Future<Output = Result<Option<(Head, SnapshotContent)>>> + Send;

    fn report(&self, report: Report);
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Report {
    /// Where the log goes on from.
    pub uploaded: Option<ArchiveEnd>,
    /// The group's windows, the oldest first, and how far the present timeline can be restored. It is `None` while
    /// the folder has yet to be listed.
    pub claim: Option<(Vec<Window>, Option<ArchiveEnd>)>,
    /// Why the last attempt at some duty failed.
    pub failure: Option<String>,
    /// Another member should take over if it can.
    pub is_failing: bool,
}

/// What tests shrink.
#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    /// How often the duties look for work.
    pub tick: Duration,
    /// A snapshot is uploaded once the log after the last one is this large, and larger than that snapshot.
    pub log_bytes_between_snapshots: u64,
}

impl Default for Tuning {
    fn default() -> Self {
        Self { tick: Duration::from_millis(100), log_bytes_between_snapshots: 1 << 30 }
    }
}

#[derive(Clone, Copy)]
enum Duty {
    Log,
    Snapshot,
    Listing,
    Deletion,
}

pub struct Uploader<S> {
    source: S,
    bucket: Bucket,
    /// The group's folder.
    folder: Path,
    id: TimelineId,
    policy: Policy,
    tuning: Tuning,
    state: Mutex<State>,
    /// Held during a listing, so that an older one cannot replace a newer.
    listing: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct State {
    end: Option<ArchiveEnd>,
    /// The group's timelines without what has expired. The present one is the last.
    archive: Option<Archive>,
    /// How often the end has come from another member, and that count when the last listing began. While they
    /// differ, `archive` lacks what that member has done.
    leaps: u64,
    listed_leaps: u64,
    /// What was uploaded since the listing that is under way began.
    recent: Option<Vec<(Object, u64)>>,
    floor: Option<Floor>,
    expired: Vec<(TimelineId, Object)>,
    /// The snapshot whose span reaches the end, if one does, and the size of the log after it.
    base: Option<(Object, u64)>,
    /// See [`dead_end`]. The second is the last such end after which this member could not read the log.
    dead_end: Option<(Cursor, ArchiveEnd)>,
    hopeless_end: Option<Cursor>,
    /// For each duty, its last error and how many came in a row.
    failures: [Option<(String, u32)>; 4],
}

impl State {
    fn present(&self) -> Option<&Timeline> {
        self.archive.as_ref().filter(|_| self.leaps == self.listed_leaps)?.timelines.last()
    }

    fn advance(&mut self, end: ArchiveEnd) {
        self.end = self.end.into_iter().chain([end]).max_by_key(ArchiveEnd::extent);
    }

    fn add(&mut self, object: Object, bytes: u64) {
        self.recent.iter_mut().for_each(|recent| recent.push((object, bytes)));
        if let Some(present) = self.archive.as_mut().and_then(|archive| archive.timelines.last_mut()) {
            present.objects.insert(object, bytes);
        }
    }
}

/// Where the newest window ends that more log would lengthen, unless that is at `end`, and how far that log must go.
///
/// An upload that is repeated, or that two members make, may be cut into other pieces each time. The log then goes
/// on from only one side of that fork, and the snapshot may be on the other.
fn dead_end(spans: &[Span], end: ArchiveEnd) -> Option<(Cursor, ArchiveEnd)> {
    let open_end = |window: &Vec<Span>| {
        let last = window.iter().map(|span| span.end.cursor.position).max()?;
        let is_open =
            |span: &&Span| span.end.cursor.position == last && span.end.cursor == span.log_end.cursor;
        Some(window.iter().find(is_open)?.end.cursor).filter(|_| last < end.cursor.position)
    };
    let after = join(spans.to_vec()).iter().rev().find_map(open_end)?;
    let next_snapshot =
        spans.iter().map(|span| span.snapshot.end).find(|next| next.cursor.position > after.position);
    Some((after, next_snapshot.unwrap_or(end)))
}

impl<S: Source> Uploader<S> {
    pub fn new(
        source: S,
        bucket: Bucket,
        folder: Path,
        id: TimelineId,
        policy: Policy,
        tuning: Tuning,
    ) -> Self {
        Self {
            source,
            bucket,
            folder,
            id,
            policy,
            tuning,
            state: Mutex::default(),
            listing: Default::default(),
        }
    }

    /// Does all three duties until it is dropped.
    pub async fn run(&self) {
        tokio::join!(
            self.keep_up_log(),
            self.keep_up_snapshots(),
            self.keep_up_listing(),
            self.keep_deleting()
        );
    }

    /// Uploads all that is committed, and leaves proof of the time up to which that is all. Any member may call
    /// this at any time. It does nothing unless the archive's end is known.
    pub async fn flush(&self, goal: ArchiveEnd) -> Result<()> {
        self.upload_log(goal).await?;
        let end = self.state.lock().end;
        if let Some(end) =
            end.filter(|end| end.cursor.position >= goal.cursor.position && end.until < goal.until)
        {
            // What holds for the goal holds for any later end.
            let end = ArchiveEnd { until: goal.until, ..end };
            self.put(Object { end, kind: Kind::Mark }, Bytes::new()).await?;
            self.state.lock().advance(end);
        }
        self.publish();
        Ok(())
    }

    /// After a flush with which this epoch has ended, records that the next one begins at that very time. Without
    /// this the windows of the two would not meet.
    pub async fn hand_over(&self, next: TimelineId, time: u64) -> Result<()> {
        self.bucket.put(&self.path(next, Object::start(time)), Bytes::new()).await
    }

    async fn keep_up_log(&self) {
        // The rest of the interval is for the upload itself.
        let period = self.policy.interval * 3 / 4;
        let mut due = Instant::now();
        loop {
            match self.end().filter(|end| end.cursor.position < self.source.committed().position) {
                Some(end) if Instant::now() >= due || self.source.has_much_log_after(end.cursor.position) => {
                    due = Instant::now() + period;
                    let outcome = self.upload_or_leave_gap().await;
                    if self.note(Duty::Log, outcome).await || self.end() == Some(end) {
                        due = Instant::now();
                    }
                }
                Some(_) => {}
                None => self.forget_failure(Duty::Log),
            }
            sleep(self.tuning.tick).await;
        }
    }

    /// The end to go on from, which may be another member's.
    fn end(&self) -> Option<ArchiveEnd> {
        let told = self.source.uploaded();
        let mut state = self.state.lock();
        if told.map(|end| end.extent()) > state.end.map(|end| end.extent()) {
            state.end = told;
            state.leaps += 1;
        }
        state.end
    }

    async fn upload_or_leave_gap(&self) -> Result<()> {
        let Err(error) = self.upload_log(self.source.vouch().await).await else { return Ok(()) };
        match error.downcast_ref() {
            Some(Error::Clipped)
                if self.source.may_leave_gap() || broken(Mutant::GapThoughAnotherHasTheLog) =>
            {
                // The listing shows that the bucket works, and that nobody has uploaded more after all.
                let stuck_at = self.end();
                self.list().await?;
                let root = self.source.vouch().await;
                if self.end() == stuck_at && root.until != 0 {
                    tracing::error!(
                        "no member has the log that the archive lacks: a new window begins after a gap"
                    );
                    self.state.lock().advance(root);
                }
                Ok(())
            }
            // Another member may have it, and is about to take over.
            Some(Error::Clipped) => Ok(()),
            Some(Error::NotOnTrunk) => bail!(self.foreign_history()),
            _ => Err(error),
        }
    }

    fn foreign_history(&self) -> String {
        format!(
            "{}/ holds commands of this epoch that the group does not have, as when a group was started from an old \
             copy of its volumes; archive to another URL",
            self.bucket.url(&self.id.within(&self.folder))
        )
    }

    async fn upload_log(&self, goal: ArchiveEnd) -> Result<()> {
        let Some(start) = self.end() else { return Ok(()) };
        self.upload_pieces(start.cursor, goal).await
    }

    async fn upload_pieces(&self, after: Cursor, goal: ArchiveEnd) -> Result<()> {
        let pieces = stream::try_unfold(after, |after| async move {
            let piece = self.source.read_log(after, goal).await?;
            anyhow::Ok(piece.map(|piece| {
                let next = piece.end.cursor;
                (piece, next)
            }))
        });
        let upload = |piece: Result<LogPiece>| async move {
            let LogPiece { after, end, first_time, voids_from, content } = piece?;
            self.put(Object { end, kind: Kind::Log { after, first_time, voids_from } }, content).await?;
            anyhow::Ok(end)
        };
        let mut uploaded = pieces.boxed().map(upload).buffered(UPLOADED_AT_ONCE).boxed();
        let mut published = Instant::now();
        while let Some(end) = uploaded.try_next().await? {
            self.state.lock().advance(end);
            if published.elapsed() >= 10 * self.tuning.tick {
                published = Instant::now();
                self.publish();
            }
        }
        Ok(())
    }

    async fn put(&self, object: Object, content: Bytes) -> Result<()> {
        let bytes = content.len() as u64;
        if broken(Mutant::CountedBeforeItIsStored) {
            self.state.lock().add(object, bytes);
        }
        self.bucket.put(&self.path(self.id, object), content).await?;
        self.state.lock().add(object, bytes);
        Ok(())
    }

    fn path(&self, id: TimelineId, object: Object) -> Path {
        id.within(&self.folder).join(object.name())
    }

    async fn keep_up_snapshots(&self) {
        loop {
            if let Some((after, goal)) = self.end_that_needs_log() {
                let outcome = self.lengthen_window(after, goal).await;
                self.note(Duty::Snapshot, outcome).await;
            } else if let Some(end) = self.end_that_needs_snapshot() {
                match self.upload_snapshot(end).await {
                    Ok(false) => sleep(4 * self.tuning.tick).await,
                    outcome => _ = self.note(Duty::Snapshot, outcome.map(drop)).await,
                }
            } else {
                self.forget_failure(Duty::Snapshot);
            }
            sleep(self.tuning.tick).await;
        }
    }

    fn end_that_needs_log(&self) -> Option<(Cursor, ArchiveEnd)> {
        let committed = self.source.committed().position;
        let state = self.state.lock();
        let (after, goal) = state.present().and(state.dead_end).filter(|_| !broken(Mutant::DeadEndLeft))?;
        (state.hopeless_end != Some(after) && goal.cursor.position <= committed).then_some((after, goal))
    }

    async fn lengthen_window(&self, after: Cursor, goal: ArchiveEnd) -> Result<()> {
        let outcome = self.upload_pieces(after, goal).await;
        match outcome.as_ref().err().and_then(anyhow::Error::downcast_ref) {
            // Only a snapshot can help then.
            Some(Error::Clipped | Error::NotOnTrunk | Error::Damaged { .. }) => {
                self.state.lock().hopeless_end = Some(after);
                Ok(())
            }
            _ => outcome,
        }
    }

    fn end_that_needs_snapshot(&self) -> Option<ArchiveEnd> {
        let (end, now) = (self.end()?, self.source.now());
        let state = self.state.lock();
        let present = state.present()?;
        let is_due = state.base.is_none_or(|(base, log_bytes)| {
            let is_old =
                Duration::from_micros(now.saturating_sub(base.end.until)) >= self.policy.snapshot_every;
            let base_bytes = present.objects.get(&base).copied().unwrap_or(0);
            let is_far = log_bytes >= self.tuning.log_bytes_between_snapshots.max(base_bytes);
            (base.position() < end.cursor.position || broken(Mutant::IdleSnapshotRepeated))
                && (is_old || is_far)
        });
        is_due.then_some(end)
    }

    /// Returns false if the member has none that ends there.
    async fn upload_snapshot(&self, end: ArchiveEnd) -> Result<bool> {
        let Some((head, content)) = self.source.open_snapshot(end).await? else { return Ok(false) };
        let object = Object {
            end,
            kind: Kind::Snapshot { position: head.snapshot_position, time: head.snapshot_time },
        };
        let lacks_start = self.state.lock().present().is_none_or(|present| present.started_at().is_none());
        if self.id.heir_of != 0 && lacks_start {
            self.put(Object::start(self.source.active_since()), Bytes::new()).await?;
        }
        let path = self.path(self.id, object);
        let bytes = self.bucket.upload(&path, None, content).await?;
        // Older snapshots will be deleted on the strength of this one.
        self.bucket.check_size(&path, bytes).await?;
        self.state.lock().add(object, bytes);
        tracing::info!(position = end.cursor.position.0, bytes, "archived a snapshot");
        Ok(true)
    }

    /// How often the folder is listed, which finds objects that have expired or vanished.
    fn listing_period(&self) -> Duration {
        (self.policy.keep_for / 4).clamp(SHORTEST_LISTING_PERIOD, Duration::from_secs(600))
    }

    /// The first listings follow each other sooner, since the last uploads of the uploader or the epoch before may
    /// still have been on their way. Without them the status would show a gap that is not there.
    async fn keep_up_listing(&self) {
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

    async fn list(&self) -> Result<()> {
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

    async fn keep_deleting(&self) {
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

    /// Reports what has come of an attempt. After a failure it pauses, and returns true.
    async fn note(&self, duty: Duty, outcome: Result<()>) -> bool {
        let count = {
            let failure = &mut self.state.lock().failures[duty as usize];
            let count = failure.take().map_or(0, |(_, count)| count) + 1;
            *failure = outcome.as_ref().err().map(|error| (explain(error), count));
            count
        };
        self.publish();
        let Err(error) = outcome else { return false };
        if count == 1 {
            tracing::warn!("cannot keep up the archive: {}", explain(&error));
        }
        // An attempt at a snapshot may move the whole state before it fails.
        let longest = if let Duty::Snapshot = duty {
            6 * LONGEST_PAUSE
        } else {
            LONGEST_PAUSE.min(self.policy.interval)
        };
        sleep((self.tuning.tick * (1 << count.min(16))).min(longest)).await;
        true
    }

    /// The duty has nothing to do any more, perhaps because another member has done it.
    fn forget_failure(&self, duty: Duty) {
        let had_failed = self.state.lock().failures[duty as usize].take().is_some();
        if had_failed {
            self.publish();
        }
    }

    fn publish(&self) {
        let mut state = self.state.lock();
        let spans = state.present().map(Timeline::spans).unwrap_or_default();
        let reaches_end =
            |cursor: Cursor| state.end.is_some_and(|end| cursor.position >= end.cursor.position);
        let base = spans.iter().rfind(|span| reaches_end(span.end.cursor)).map(|span| span.snapshot);
        let base =
            base.zip(state.present()).map(|(base, present)| (base, present.log_bytes_after(base.position())));
        state.base = base;
        state.dead_end = state.end.and_then(|end| dead_end(&spans, end));
        let restorable = spans.iter().map(|span| span.end).max_by_key(ArchiveEnd::extent);
        let windows = state.present().and(state.archive.as_ref()).map(Archive::windows);
        // Another member's credentials are no better at deleting.
        let uploads = &state.failures[..Duty::Deletion as usize];
        self.source.report(Report {
            uploaded: state.end,
            claim: windows.map(|windows| (windows, restorable)),
            failure: state.failures.iter().flatten().next().map(|(why, _)| why.clone()),
            is_failing: uploads.iter().flatten().any(|&(_, count)| count >= FAILURES_BEFORE_HAND_OVER),
        });
    }
}
