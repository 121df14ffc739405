//! The uploader's duty to keep the end of the log restorable: by a snapshot there, or by log that joins an older
//! window to it.

use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use frappe_core::{ArchiveEnd, Cursor};
use frappe_store::Error;
use tokio::time::sleep;

use super::{Duty, Source, Uploader};
use crate::archive::{
    Kind, Object,
    history::join,
    mutants::{Mutant, broken},
    timeline::Span,
};

/// Where the newest window ends that more log would lengthen, unless that is at `end`, and how far that log must go.
///
/// An upload that is repeated, or that two members make, may be cut into other pieces each time. The log then goes
/// on from only one side of that fork, and the snapshot may be on the other.
pub(super) fn dead_end(spans: &[Span], end: ArchiveEnd) -> Option<(Cursor, ArchiveEnd)> {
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
    pub(super) async fn keep_up_snapshots(&self) {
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
}
