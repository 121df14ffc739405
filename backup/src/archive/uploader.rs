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
//!
//! This file owns the state that the duties share, and uploads the log. The other two duties have a file each.

mod listing;
mod snapshots;
mod source;
#[cfg(test)]
mod tests;

use std::time::Duration;

use anyhow::{Result, bail};
use bytes::Bytes;
use frappe_core::{ArchiveEnd, Cursor};
use frappe_store::{Error, LogPiece};
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use self::snapshots::dead_end;
pub use self::source::{Report, SnapshotContent, Source};
use super::{
    Archive, Kind, Object, Timeline, TimelineId,
    mutants::{Mutant, broken},
    retention::Floor,
};
use crate::{Bucket, Policy, explain};

/// So many pieces of log are on their way at once.
const UPLOADED_AT_ONCE: usize = 3;
/// After so many failures in a row, another member should try.
const FAILURES_BEFORE_HAND_OVER: u32 = 3;
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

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
