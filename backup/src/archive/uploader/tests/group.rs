//! A model group: what each member has committed, saved, clipped and heard, and one member as a [`Source`].

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use anyhow::{Result, anyhow};
use fastrand::Rng;
use frappe_core::{ArchiveEnd, Command, Cursor, Position, Tick};
use frappe_store::{Error, LogPiece, LogPieceWriter, backup::Head};
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::history::History;
use crate::archive::{Report, SnapshotContent, Source, TimelineId};

pub const MEMBERS: usize = 3;
const PIECE_BYTES: usize = 150;

/// The group clock. It never gives the same time twice, so every time is plainly before or after each command.
#[derive(Clone)]
pub struct Clock(Instant, Arc<Mutex<u64>>);

impl Clock {
    pub fn start() -> Self {
        Self(Instant::now(), Arc::default())
    }

    pub fn now(&self) -> u64 {
        let mut last = self.1.lock();
        *last = (*last + 1).max(1_000_000_000_000_000 + self.0.elapsed().as_micros() as u64);
        *last
    }
}

#[derive(Clone, Copy, Default)]
pub struct Member {
    pub active_since: u64,
    pub committed: u64,
    pub lags: bool,
    /// The position of its snapshot, and of the one that it keeps until the archive has one.
    pub state: u64,
    pub first_state: Option<u64>,
    pub log_after: u64,
    pub uploaded: Option<ArchiveEnd>,
    pub has_heard_of_snapshot: bool,
}

impl Member {
    /// A member that has just started.
    pub fn holding(committed: u64, state: u64, log_after: u64, active_since: u64) -> Self {
        Self { active_since, committed, state, first_state: Some(state), log_after, ..Self::default() }
    }

    pub fn hear(&mut self, uploaded: Option<ArchiveEnd>, has_snapshot: bool) {
        self.uploaded = self.uploaded.into_iter().chain(uploaded).max_by_key(ArchiveEnd::extent);
        self.has_heard_of_snapshot |= has_snapshot;
        self.first_state.take_if(|_| has_snapshot);
    }

    /// Clips all of the log that it does not keep for the archive.
    pub fn clip(&mut self) {
        let uploaded = self.uploaded.filter(|_| self.has_heard_of_snapshot);
        self.log_after = self.log_after.max(self.state.min(uploaded.map_or(0, |end| end.cursor.position.0)));
    }

    pub fn has_log_after(&self, end: Option<ArchiveEnd>) -> bool {
        end.is_none_or(|end| self.log_after <= end.cursor.position.0)
    }
}

pub struct Epoch {
    pub history: History,
    pub members: [Member; MEMBERS],
    pub has_quorum: bool,
    /// The times at which it began and ended.
    pub began: u64,
    pub ended: Option<u64>,
    /// A member has clipped log that no other had, and that the archive may have lacked.
    pub has_lost_log: bool,
    /// The state that it began with may have been lost or made void before it was archived.
    pub has_lost_start: bool,
    /// The end of its log was flushed, with a quorum's word for the time, and handed over to the next epoch.
    pub is_closed: bool,
    /// The positions after which an uploader has found no log, and whether that was ever the archive's end.
    pub clipped: BTreeMap<u64, bool>,
}

impl Epoch {
    pub fn new(history: History, state: u64, began: u64) -> Self {
        Self {
            members: [Member::holding(history.last(), state, state, began + 500); MEMBERS],
            history,
            has_quorum: true,
            began,
            ended: None,
            has_lost_log: false,
            has_lost_start: false,
            is_closed: false,
            clipped: BTreeMap::new(),
        }
    }

    pub fn uploaded(&self) -> Option<ArchiveEnd> {
        self.members.iter().filter_map(|member| member.uploaded).max_by_key(ArchiveEnd::extent)
    }
}

pub struct Group {
    pub rng: Rng,
    pub clock: Clock,
    /// The present one is the last.
    pub epochs: Vec<Epoch>,
    /// The share of the reads from a member's disk that fail or come too early.
    pub disk_faults: f32,
}

impl Group {
    pub fn new(rng: Rng, clock: Clock, id: TimelineId) -> Self {
        Self { rng, clock, epochs: vec![Epoch::new(History::new(id), 0, id.prepared_at())], disk_faults: 0.0 }
    }

    pub fn present(&mut self) -> &mut Epoch {
        self.epochs.last_mut().unwrap()
    }

    pub fn epoch(&self, number: u64) -> &Epoch {
        self.epochs.iter().find(|epoch| epoch.history.id.epoch == number).expect("the group had that epoch")
    }

    /// The commands of one entry.
    pub fn commands(&mut self) -> Vec<Command> {
        let count = self.rng.usize(1..=3);
        let command = |_| match self.rng.u8(..8) {
            0 => Command::tick(Tick::INHERITED),
            _ => Command { payload: self.rng.u64(..).to_string().into(), ..Command::default() },
        };
        (0..count).map(command).collect()
    }

    fn disk_fails(&mut self) -> bool {
        self.rng.f32() < self.disk_faults
    }
}

#[derive(Clone)]
pub struct MemberSource {
    pub group: Arc<Mutex<Group>>,
    /// Both are indexes.
    pub epoch: usize,
    pub member: usize,
    pub report: Arc<Mutex<Report>>,
}

impl MemberSource {
    fn with<T>(&self, look: impl FnOnce(&History, &mut Member) -> T) -> T {
        let epoch = &mut self.group.lock().epochs[self.epoch];
        look(&epoch.history, &mut epoch.members[self.member])
    }

    async fn take_a_moment(&self) {
        let millis = self.group.lock().rng.u64(..40);
        sleep(Duration::from_millis(millis)).await;
    }
}

impl Source for MemberSource {
    fn now(&self) -> u64 {
        // A member that is out of touch has only its own clock, and all but the first member's are hours ahead.
        let error = if self.is_in_touch() { 0 } else { self.member as u64 * 3_600_000_000 };
        self.group.lock().clock.now() + error
    }

    fn is_in_touch(&self) -> bool {
        self.group.lock().epochs[self.epoch].has_quorum
    }

    fn active_since(&self) -> u64 {
        self.with(|_, member| member.active_since)
    }

    fn committed(&self) -> Cursor {
        self.with(|history, member| history.cursor(member.committed))
    }

    async fn vouch(&self) -> ArchiveEnd {
        let asked_at = self.group.lock().clock.now();
        self.take_a_moment().await;
        let has_quorum = self.group.lock().epochs[self.epoch].has_quorum;
        self.with(|history, member| {
            let is_answered = has_quorum && !member.lags;
            if is_answered {
                member.committed = history.last();
            }
            ArchiveEnd {
                cursor: history.cursor(member.committed),
                until: if is_answered { asked_at } else { 0 },
            }
        })
    }

    fn uploaded(&self) -> Option<ArchiveEnd> {
        self.with(|_, member| member.uploaded)
    }

    fn has_much_log_after(&self, position: Position) -> bool {
        self.committed().position.lead_over(position) > 8
    }

    fn may_leave_gap(&self) -> bool {
        let epoch = &self.group.lock().epochs[self.epoch];
        let uploaded = epoch.members[self.member].uploaded;
        // In the time that the members wait before they give up, they hear of every upload.
        uploaded == epoch.uploaded() && !epoch.members.iter().any(|member| member.has_log_after(uploaded))
    }

    async fn read_log(&self, after: Cursor, goal: ArchiveEnd) -> frappe_store::Result<Option<LogPiece>> {
        self.take_a_moment().await;
        let (fails, is_unsynced) = {
            let mut group = self.group.lock();
            (group.disk_fails(), group.disk_fails())
        };
        let piece = self.with(|history, member| {
            assert!(goal.cursor.position.0 <= member.committed, "the goal must be committed");
            if after.position >= goal.cursor.position || is_unsynced {
                return Ok(None);
            }
            let next = history.entry_at(after.position.0 + 1).unwrap();
            if fails {
                return Err(Error::NoDescriptor);
            } else if after.position.0 < member.log_after {
                return Err(Error::Clipped);
            } else if history.cursor(next.first.position.0 - 1) != after {
                return Err(Error::NotOnTrunk);
            }
            let mut piece = LogPieceWriter::new(after, &history.versions());
            for entry in history.entries.iter().skip_while(|entry| entry.first != next.first) {
                if entry.first.position > goal.cursor.position || !piece.takes(entry, PIECE_BYTES) {
                    break;
                }
                piece.push(entry);
            }
            Ok(piece.finish("model", history.id.epoch, goal))
        });
        if let Err(Error::Clipped) = piece {
            let epoch = &mut self.group.lock().epochs[self.epoch];
            let is_at_end = epoch.uploaded().is_none_or(|end| end.cursor == after);
            *epoch.clipped.entry(after.position.0).or_default() |= is_at_end;
        }
        piece
    }

    async fn open_snapshot(&self, end: ArchiveEnd) -> Result<Option<(Head, SnapshotContent)>> {
        self.take_a_moment().await;
        let fails = self.group.lock().disk_fails();
        Ok(self.with(|history, &mut Member { committed, state, first_state, log_after, .. }| {
            let first_state =
                first_state.filter(|&first| log_after <= first && !history.is_void(first, committed));
            let (state, last) = (first_state.unwrap_or(state), end.cursor.position.0);
            let is_amended =
                history.amendments.iter().any(|amended| (last + 1..=committed).contains(&amended.at));
            if !(state..=committed).contains(&last) || is_amended || history.is_void(state, committed) {
                return None;
            }
            let (head, mut content) = history.backup(state, end);
            let rest = content.split_off(content.len() / 2);
            let rest = if fails { Err(anyhow!("the disk has failed")) } else { Ok(rest) };
            Some((head, stream::iter([Ok(content), rest]).boxed()))
        }))
    }

    fn report(&self, report: Report) {
        let has_snapshot = report.claim.as_ref().is_some_and(|(_, restorable)| restorable.is_some());
        self.with(|_, member| member.hear(report.uploaded, has_snapshot));
        *self.report.lock() = report;
    }
}
