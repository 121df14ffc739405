//! A model group with its uploaders and its status, and the things that may happen to it.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use fastrand::Rng;
use frappe_core::{ArchiveEnd, Cursor, Delivery, Position};
use frappe_store::LogPieceWriter;
use futures::FutureExt;
use object_store::path::Path;
use parking_lot::Mutex;
use tokio::time::timeout;
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use super::{
    checks::{Checks, meet_if_they_can},
    group::{Clock, Epoch, Group, MEMBERS, Member, MemberSource},
    store::{Client, Store},
};
use crate::{
    Bucket, Policy,
    archive::{
        Kind, Object, Report, Source, TimelineId, Tuning, Uploader, Window, retention::countable,
        timeline::Span,
    },
};

pub const ROOT: &str = "s3://b";
pub const FOLDER: &str = "kv";
const TUNING: Tuning = Tuning { tick: Duration::from_millis(200), log_bytes_between_snapshots: 1500 };
/// For so many steps a member may go on uploading after another has taken over.
const LINGERING_STEPS: u32 = 5;

/// How often each noteworthy thing has happened.
pub type Tally = BTreeMap<&'static str, usize>;

/// What may happen to a group. A number is a member's index.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event {
    Commit,
    Skip,
    Repair,
    Rise,
    Election,
    Save(usize),
    Clip(usize),
    /// A new member takes its place, with no log before its snapshot.
    Replace(usize),
    /// Every member has more log than it may keep for the archive.
    Overflow,
    Lag(usize),
    QuorumLost,
    AllWell,
    Restart(usize),
    RestartAll,
    HandOver,
    /// A restore asks a member to bring the archive up to date.
    Flush,
    NewEpoch,
    /// A copy of the group, which has gone another way, writes to the same timeline.
    Impostor,
    /// A member that had found the timeline empty makes known, late, that it began at the end of what is committed.
    SecondRoot,
}

struct Running {
    member: usize,
    report: Arc<Mutex<Report>>,
    task: AbortOnDropHandle<()>,
    kill: CancellationToken,
}

/// A group with its uploaders and its status.
pub struct Host {
    rng: Rng,
    pub group: Arc<Mutex<Group>>,
    pub store: Arc<Store>,
    pub policy: Policy,
    uploader: Option<Running>,
    /// The one before it, and for how many more steps it runs.
    lingering: Option<(Running, u32)>,
    /// As in the real status, the windows stay while no uploader claims any.
    pub status: Vec<Window>,
    checked_deletions: usize,
    pub checks: Checks,
}

impl Host {
    pub fn new(
        mut rng: Rng,
        clock: Clock,
        store: Arc<Store>,
        id: TimelineId,
        policy: Policy,
        is_shared: bool,
    ) -> Self {
        Self {
            group: Arc::new(Mutex::new(Group::new(rng.fork(), clock, id))),
            checks: Checks::new(rng.fork(), &store, policy, is_shared),
            rng,
            store,
            policy,
            uploader: None,
            lingering: None,
            status: Vec::new(),
            checked_deletions: 0,
        }
    }

    fn uploader_on(&self, member: usize) -> (Uploader<MemberSource>, MemberSource) {
        let mut group = self.group.lock();
        let (id, epoch) = (group.present().history.id, group.epochs.len() - 1);
        let source = MemberSource { group: self.group.clone(), epoch, member, report: Arc::default() };
        let bucket = Bucket::over(ROOT, Arc::new(Client { store: self.store.clone(), owner: id.owner }));
        (Uploader::new(source.clone(), bucket, FOLDER.into(), id, self.policy, TUNING), source)
    }

    /// The chosen kill ends all that is running then, and nothing that starts later.
    fn next_kill(&self) -> CancellationToken {
        Some(self.store.kill.clone()).filter(|kill| !kill.is_cancelled()).unwrap_or_default()
    }

    fn spawn_flush(&self, flush: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(timeout(Duration::from_secs(3), self.next_kill().run_until_cancelled_owned(flush)));
    }

    pub fn random_event(&mut self) -> Event {
        use Event::*;
        let member = self.rng.usize(..MEMBERS);
        let weights = [
            (Commit, 70),
            (Skip, 4),
            (Repair, 1),
            (Rise, 2),
            (Election, 4),
            (Save(member), 30),
            (Clip(member), 20),
            (Replace(member), 6),
            (Overflow, 1),
            (Lag(member), 2),
            (QuorumLost, 2),
            (AllWell, 8),
            (Restart(member), 4),
            (RestartAll, 1),
            (HandOver, 6),
            (Flush, 3),
            (NewEpoch, 1),
            (Impostor, 1),
        ];
        let mut draw = self.rng.i32(0..weights.iter().map(|(_, weight)| weight).sum());
        let is_drawn = |&(_, weight): &(Event, i32)| {
            draw -= weight;
            draw < 0
        };
        weights.into_iter().find(is_drawn).unwrap().0
    }

    pub fn apply(&mut self, event: Event) {
        self.store.tell(format_args!("{event:?}"));
        match event {
            Event::RestartAll => (0..MEMBERS).for_each(|member| self.apply(Event::Restart(member))),
            Event::HandOver => self.hand_over(),
            Event::Flush => {
                let member = self.rng.usize(..MEMBERS);
                let (uploader, source) = self.uploader_on(member);
                self.spawn_flush(async move { _ = uploader.flush(source.vouch().await).await });
            }
            Event::NewEpoch => self.begin_epoch(),
            Event::Impostor => self.write_foreign_piece(),
            _ => self.change_group(event),
        }
    }

    fn change_group(&mut self, event: Event) {
        let (rng, mut group) = (&mut self.rng, self.group.lock());
        let (now, commands) = (group.clock.now(), group.commands());
        let epoch = group.present();
        let (last, uploaded) = (epoch.history.last(), epoch.uploaded());
        let has_snapshot = epoch.members.iter().any(|member| member.has_heard_of_snapshot);
        epoch.has_lost_start |= !has_snapshot
            && matches!(
                event,
                Event::Skip | Event::Repair | Event::Replace(_) | Event::Overflow | Event::Restart(_)
            );
        let Epoch { history, members, has_quorum, .. } = epoch;
        match event {
            Event::Commit | Event::Skip | Event::Repair | Event::Rise if !*has_quorum => {}
            Event::Commit => history.commit(now, commands),
            Event::Skip if last > 0 => {
                history.amend(now, commands[1..].into(), last - rng.u64(..last.min(12)))
            }
            Event::Repair => history.amend(now, commands[1..].into(), 0),
            Event::Rise => history.rise(now, commands, rng.bool()),
            Event::Election => history.line = rng.u64(1..),
            Event::Save(index) => {
                let member = &mut members[index];
                let state = member.committed.saturating_sub(rng.u64(..3)).max(member.state);
                member.state =
                    if history.is_void(state, member.committed) { member.committed } else { state };
            }
            Event::Clip(index) => members[index].clip(),
            // The planner keeps a member for as long as it alone has what the archive lacks.
            Event::Replace(index) => {
                let has_log = |other: usize| other != index && members[other].has_log_after(uploaded);
                if has_snapshot && uploaded.is_some() && (0..MEMBERS).any(has_log) {
                    members[index] = Member::holding(last, last, last, now);
                }
            }
            Event::Overflow => {
                members.iter_mut().for_each(|member| member.log_after = member.state);
                epoch.has_lost_log = true;
            }
            Event::SecondRoot => {
                let uploaded = Some(ArchiveEnd { cursor: history.cursor(last), until: now });
                members
                    .iter_mut()
                    .for_each(|one| *one = Member { committed: last, state: last, uploaded, ..*one });
            }
            Event::Lag(index) => members[index].lags = true,
            Event::QuorumLost => *has_quorum = false,
            Event::AllWell => {
                *has_quorum = true;
                members.iter_mut().for_each(|member| member.lags = false);
            }
            Event::Restart(index) => {
                let Member { committed, state, log_after, .. } = members[index];
                members[index] = Member::holding(committed, state, log_after, now);
            }
            _ => {}
        }
        if let Event::Restart(index) | Event::Replace(index) = event {
            self.uploader.take_if(|running| running.member == index);
            self.lingering.take_if(|(running, _)| running.member == index);
        }
    }

    fn hand_over(&mut self) {
        let steps = self.rng.u32(..=LINGERING_STEPS);
        self.lingering = self.uploader.take().map(|running| (running, steps));
    }

    /// Each member flushes the end of its log, while the next epoch begins.
    fn begin_epoch(&mut self) {
        // An epoch's number is a millisecond of its own.
        let mut group = self.group.lock();
        if group.clock.now() < group.present().began + 1000 {
            return;
        }
        drop(group);
        (self.uploader, self.lingering) = (None, None);
        let flushes: Vec<_> = (0..MEMBERS).map(|member| self.uploader_on(member)).collect();
        let mut group = self.group.lock();
        let ended = group.clock.now();
        let old = group.present();
        old.ended = Some(ended);
        let id = old.history.id;
        let prepared = (ended / 1000 - self.rng.u64(..3000)).max(id.epoch + 1);
        let next = TimelineId { epoch: prepared, heir_of: id.first_epoch(), ..id };
        for ((uploader, source), member) in flushes.into_iter().zip(&mut old.members) {
            let is_answered = old.has_quorum && !member.lags;
            member.committed = if is_answered { old.history.last() } else { member.committed };
            let until = if is_answered { ended } else { 0 };
            let goal = ArchiveEnd { cursor: old.history.cursor(member.committed), until };
            self.spawn_flush(async move {
                let is_flushed = uploader.flush(goal).await.is_ok();
                let is_handed_over =
                    is_flushed && is_answered && uploader.hand_over(next, until).await.is_ok();
                let has_reached = source.uploaded().is_some_and(|end| end.extent() >= goal.extent());
                source.group.lock().epochs[source.epoch].is_closed |= is_handed_over && has_reached;
            });
        }
        old.has_quorum = false;
        let last = old.history.last().saturating_sub(self.rng.u64(..10));
        let history = old.history.restored(next, last);
        let state = last.saturating_sub(self.rng.u64(..10));
        group.epochs.push(Epoch::new(history, state, ended));
    }

    /// It goes on from the position at which the archive ends, but in another line.
    fn write_foreign_piece(&mut self) {
        let mut group = self.group.lock();
        let (time, commands) = (group.clock.now(), group.commands());
        let epoch = group.present();
        let Some(end) = epoch.uploaded() else { return };
        let after = Cursor { line: end.cursor.line ^ 1, ..end.cursor };
        let mut piece = LogPieceWriter::new(after, &Default::default());
        let commands = vec![commands[0].clone(); 1000];
        piece.push(&Delivery { first: Cursor { position: after.position + 1, ..after }, time, commands });
        let piece = piece.finish("model", epoch.history.id.epoch, ArchiveEnd::default()).unwrap();
        let object = Object { end: piece.end, kind: Kind::Log { after, first_time: time, voids_from: None } };
        let path = epoch.history.id.within(&Path::from(FOLDER)).join(object.name());
        let written = self.store.write(&path, piece.content.into()).now_or_never();
        written.expect("a store in memory never waits").unwrap();
    }

    /// The members catch up and gossip, each with this chance, and settle on an uploader.
    pub fn keep_up(&mut self, chance: f32) {
        let mut group = self.group.lock();
        let epoch = group.present();
        let uploaded = epoch.uploaded();
        let has_snapshot = epoch.members.iter().any(|member| member.has_heard_of_snapshot);
        for member in &mut epoch.members {
            if !member.lags && self.rng.f32() < chance {
                member.committed = epoch.history.last();
                member.hear(uploaded, has_snapshot);
            }
        }
        let able: Vec<_> =
            (0..MEMBERS).filter(|&index| epoch.members[index].has_log_after(uploaded)).collect();
        drop(group);
        let is_unable = |running: &Running| !able.is_empty() && !able.contains(&running.member);
        if self.uploader.as_ref().is_some_and(is_unable) && self.rng.f32() < chance {
            self.hand_over();
        }
        self.lingering.take_if(|(_, steps)| std::mem::replace(steps, steps.saturating_sub(1)) == 0);
        self.uploader.take_if(|running| running.kill.is_cancelled());
        if self.uploader.is_none() {
            let member = self.rng.usize(..MEMBERS);
            self.lingering.take_if(|(running, _)| running.member == member);
            let (uploader, source) = self.uploader_on(member);
            self.store.tell(format_args!("the member {member} begins to upload"));
            let kill = self.next_kill();
            let run = kill.clone().run_until_cancelled_owned(async move { uploader.run().await });
            let task = AbortOnDropHandle::new(tokio::spawn(run.map(drop)));
            self.uploader = Some(Running { member, report: source.report, task, kill });
        }
    }

    pub fn report(&self) -> Report {
        self.uploader.as_ref().map(|running| running.report.lock().clone()).unwrap_or_default()
    }

    /// The status must hold until it is read again, so it is checked both before and after that.
    pub fn read_status(&mut self) {
        for running in self.uploader.iter().chain(self.lingering.iter().map(|(running, _)| running)) {
            assert!(!running.task.is_finished() || running.kill.is_cancelled(), "an uploader has panicked");
        }
        let (claim, group) = (self.report().claim, self.group.lock());
        let deletions = self.store.state.lock().deletions;
        if std::mem::replace(&mut self.checked_deletions, deletions) != deletions {
            self.checks.check_names(&group, &self.store, &self.status);
            self.checks.check_restores(&group, &self.status, false);
        }
        if let Some((windows, _)) = claim.filter(|(windows, _)| *windows != self.status) {
            self.status = windows;
            self.status.iter().for_each(|window| self.store.tell(format_args!("the status has {window}")));
            self.checks.check_names(&group, &self.store, &self.status);
            self.checks.check_restores(&group, &self.status, false);
        }
    }

    pub fn has_caught_up(&self) -> bool {
        let Report { claim, failure, .. } = self.report();
        let last = Position(self.group.lock().present().history.last());
        failure.is_none()
            && claim.and_then(|(_, restorable)| restorable).is_some_and(|end| end.cursor.position == last)
    }

    /// The epoch and the last position of each snapshot in the bucket that counts towards `keep`.
    pub fn snapshots(&self) -> BTreeSet<(u64, u64)> {
        let timelines = self.checks.archive(&self.group.lock(), &self.store).timelines;
        let snapshots = timelines.iter().flat_map(|timeline| {
            let place = |span: &Span| (timeline.id.epoch, span.snapshot.position().0);
            countable(&timeline.spans()).map(place).collect::<Vec<_>>()
        });
        snapshots.collect()
    }

    pub fn has_snapshot_at_its_end(&self) -> bool {
        let newest = self.snapshots().pop_last();
        let mut group = self.group.lock();
        let history = &group.present().history;
        newest == Some((history.id.epoch, history.last()))
    }

    pub fn has_no_needless_gap(&self) -> bool {
        self.status.array_windows().all(|[before, after]| meet_if_they_can(&self.group.lock(), before, after))
    }

    pub fn check_thoroughly(&mut self) {
        let group = self.group.lock();
        let archive = self.checks.archive(&group, &self.store);
        self.checks.check_restores(&group, &self.status, true);
        self.checks.check_gaps(&group, &archive.windows());
        for timeline in &archive.timelines {
            let mut starts = BTreeSet::new();
            let forks = |object: &Object| match object.kind {
                Kind::Log { after, .. } => !starts.insert((after.position, after.line)),
                _ => false,
            };
            if timeline.objects.keys().any(forks) {
                self.checks.note("a fork");
            }
        }
    }
}
