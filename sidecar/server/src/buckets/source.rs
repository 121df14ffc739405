//! An active member as the source of an [`frappe_backup::archive::Uploader`].

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use frappe_backup::archive::{Report, SnapshotContent, Source};
use frappe_core::{ArchiveEnd, Cursor, Position};
use frappe_store::{Error, Export, LogExport, LogPiece, backup::Head};
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::time::timeout;

use crate::{
    active::Active,
    disk::{OffThread, blocking},
    process::wall_clock,
};

/// About the most log that goes into one object.
const PIECE_BYTES: usize = 4 << 20;
/// How long an upload waits for a quorum, or for the disk, before it goes ahead with what there is.
const PATIENCE: Duration = Duration::from_secs(1);

pub struct MemberSource {
    active: Arc<Active>,
    destination: u64,
    /// Only the uploader that the members have settled on speaks for the archive.
    is_chosen: bool,
    log: Arc<Mutex<LogExport>>,
}

impl MemberSource {
    pub fn new(active: Arc<Active>, destination: u64, is_chosen: bool) -> Self {
        let log = Arc::new(Mutex::new(active.history_store.export_log(&active.process.options.group)));
        Self { active, destination, is_chosen, log }
    }
}

fn group_time(active: &Active) -> u64 {
    active.member_now().replica().clock().map_or_else(wall_clock, |clock| clock.time)
}

/// See [`Source::vouch`].
pub async fn vouch(active: &Active) -> ArchiveEnd {
    let asked_at = group_time(active);
    let may_answer = !active.stopped.is_cancelled() && active.member().replica().is_ready();
    let has_quorum = may_answer && matches!(timeout(PATIENCE, active.barrier()).await, Ok(Ok(_)));
    let cursor = active.member().committed();
    let _ = timeout(PATIENCE, active.stopped.run_until_cancelled(active.trunk_synced())).await;
    ArchiveEnd { cursor, until: if has_quorum { asked_at } else { 0 } }
}

/// The rest of an export. Damage that it meets is repaired before the next attempt.
pub fn pieces(active: Arc<Active>, export: Export) -> SnapshotContent {
    let next = move |mut export: OffThread<Export>| {
        let active = active.clone();
        async move {
            let read = active.with_history_store(move |_| {
                let piece = export.0.as_mut().map_or(Ok(None), Export::next_piece)?;
                Ok(piece.map(|piece| (piece, export)))
            });
            Ok(read.await?)
        }
    };
    stream::try_unfold(OffThread(Some(export)), next).boxed()
}

impl Source for MemberSource {
    fn now(&self) -> u64 {
        group_time(&self.active)
    }

    fn is_in_touch(&self) -> bool {
        let member = self.active.member_now();
        member.replica().is_ready() && member.replica().clock().is_some()
    }

    fn active_since(&self) -> u64 {
        group_time(&self.active).saturating_sub(self.active.now())
    }

    fn committed(&self) -> Cursor {
        self.active.member().committed()
    }

    async fn vouch(&self) -> ArchiveEnd {
        vouch(&self.active).await
    }

    fn uploaded(&self) -> Option<ArchiveEnd> {
        self.active.member().archiving_to(self.destination)?.uploaded()
    }

    fn has_much_log_after(&self, position: Position) -> bool {
        self.active.history_store.log_bytes_since(position + 1) >= PIECE_BYTES as u64
    }

    fn may_leave_gap(&self) -> bool {
        self.active.member_now().may_leave_gap_in_archive()
    }

    async fn read_log(&self, after: Cursor, goal: ArchiveEnd) -> frappe_store::Result<Option<LogPiece>> {
        let (log, versions) = (self.log.clone(), self.active.member().annotations().versions_only());
        self.active.with_history_store(move |_| log.lock().piece(after, goal, &versions, PIECE_BYTES)).await
    }

    async fn open_snapshot(&self, end: ArchiveEnd) -> Result<Option<(Head, SnapshotContent)>> {
        let Self { active, .. } = self;
        let earlier = active.archive.first_state.lock().clone();
        let earlier = earlier.filter(|state| !active.member().is_void(state.position()));
        let position = earlier.clone().unwrap_or_else(|| active.history_store.saved_state()).position();
        if !(position..=self.committed().position).contains(&end.cursor.position) {
            return Ok(None);
        }
        let (store, group) = (active.history_store.clone(), active.process.options.group.clone());
        let export = match blocking(move || store.export_from(earlier, &group, end.until, end.cursor)).await {
            Err(Error::Clipped) => return Ok(None),
            opened => opened.inspect_err(|error| active.history_store.note_damage(error))?,
        };
        let head = export.head.clone();
        let member = active.member();
        let is_as_it_was =
            member.annotations().amended_at() <= head.position && !member.is_void(head.snapshot_position);
        drop(member);
        let content = pieces(active.clone(), export);
        Ok((is_as_it_was && head.position == end.cursor.position).then_some((head, content)))
    }

    fn report(&self, report: Report) {
        let (mut member, now) = (self.active.member(), self.active.now());
        let Some(archiving) = member.archiving_to(self.destination) else { return };
        report.uploaded.into_iter().for_each(|end| archiving.note_uploaded(end));
        if self.is_chosen {
            archiving.note_failing(report.is_failing, now);
            report.claim.iter().for_each(|&(_, restorable)| archiving.note_restorable(restorable));
            drop(member);
            *self.active.archive.report.lock() = report;
        }
    }
}
