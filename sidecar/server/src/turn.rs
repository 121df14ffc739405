//! The loop that takes a member's turns and carries out their effects, and the thread that writes the log.
//!
//! Work that waits for a disk or a peer runs in a task of its own, and comes back to the member as an input.
//! This file decides only what a failure of the disk means: a write of the log is tried again while the disk
//! is full or no descriptor is free, and any other error of that write ends the process.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
        mpsc,
    },
    time::{Duration, Instant},
};

use frappe_core::{Intake, Piece, Received, WriteBatch};
use frappe_member::{Chore, Clip, Effect, HistoryChange, Member, MemberView, Role, Serve};
use frappe_store::{Error, Usage, Wal};
use tokio::{sync::watch, time::MissedTickBehavior};

use crate::{
    active::{Active, End, ReadsReady, callers::Caller, link_table::LinkId},
    peer,
};

const FULL_DISK_RETRY: Duration = Duration::from_millis(100);

struct Turns {
    active: Arc<Active>,
    batches: mpsc::SyncSender<WriteBatch>,
    /// The last attempt to clip failed, so another failure is not logged.
    clipping_fails: Arc<AtomicBool>,
    /// What the log last said of the disk.
    disk_is_low: AtomicBool,
    disk_is_slow: AtomicBool,
}

pub async fn run(active: Arc<Active>, wal: Wal) {
    let (batches, inbox) = mpsc::sync_channel(1);
    let writer = active.clone();
    let thread = std::thread::Builder::new().name("log".into());
    if let Err(error) = thread.spawn(move || write_log(&writer, wal, inbox)) {
        return active.end(End::Failed(format!("cannot start the log's thread: {error}")));
    }
    let mut ticks = tokio::time::interval(Duration::from_micros(active.member().config().replica.tick()));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let turns = Turns {
        active,
        batches,
        clipping_fails: Arc::default(),
        disk_is_low: AtomicBool::new(false),
        disk_is_slow: AtomicBool::new(false),
    };
    while !turns.active.stopped.is_cancelled() {
        turns.take_one();
        tokio::select! {
            biased;
            () = turns.active.events.input.notified() => {}
            _ = ticks.tick() => {}
        }
    }
}

impl Turns {
    fn take_one(&self) {
        let (mut member, events) = (self.active.member_now(), &self.active.events);
        member.turn(|effect| self.carry_out(effect));
        if publish(&events.addresses_version, member.replica().addresses_version()) {
            let is_known = |id| member.replica().peers().any(|peer| peer.contact.id == id);
            self.active.links.lock().keep_only(is_known);
        }
        match (self.disk_is_low.swap(member.is_disk_low(), Ordering::Relaxed), member.is_disk_low()) {
            (false, true) => tracing::warn!("the disk is nearly full: writes are refused"),
            (true, false) => tracing::warn!("the disk has room again"),
            _ => {}
        }
        match (self.disk_is_slow.swap(member.is_disk_slow(), Ordering::Relaxed), member.is_disk_slow()) {
            (false, true) => tracing::warn!("the disk is slow to sync"),
            (true, false) => tracing::warn!("the disk syncs in time again"),
            _ => {}
        }
        publish(&events.durable_slot, member.replica().durable_slot());
        publish(&events.is_ready, member.is_ready());
        publish(&events.has_handed_over, member.has_handed_over());
    }

    /// The member is locked meanwhile.
    fn carry_out(&self, effect: Effect<'_, Caller>) {
        let active = &self.active;
        let note_commit = |waited| {
            active.process.metrics.commit_seconds.observe(Duration::from_micros(waited).as_secs_f64())
        };
        match effect {
            Effect::Send { to, bulk, envelope } => peer::send(active, LinkId { peer: to, bulk }, &envelope),
            Effect::CheckEpoch(check) => active.spawn(peer::check_epoch(active.clone(), check)),
            // The member has one batch out at a time, so this never blocks. It fails only after the
            // writer has failed, and then the process is ending.
            Effect::Write(batch) => drop(self.batches.send(batch)),
            Effect::Serve(serve) => active.spawn(read_history(active.clone(), serve)),
            Effect::Receive(intake) => active.spawn(receive(active.clone(), intake)),
            Effect::Clip(request) => active.spawn(clip(active.clone(), request, self.clipping_fails.clone())),
            Effect::Chore(chore) => active.spawn(run_chore(active.clone(), chore)),
            Effect::ProbeDisk => active.spawn(probe_disk(active.clone())),
            Effect::Answer { caller, answers } => caller.answer(active.epoch, answers),
            Effect::Settled { caller, waited } => {
                note_commit(waited);
                caller.settle();
            }
            Effect::AttachmentAnswered { waited } => note_commit(waited),
            Effect::ReadsReady { before, cursor } => {
                active.events.reads_ready.send_replace(ReadsReady { before, cursor });
            }
            Effect::WakeSubscribers => active.events.news_for_subscribers.send_replace(()),
            Effect::History(HistoryChange::Reset(cursor)) => {
                tracing::info!(position = cursor.position.0, "installed a snapshot");
            }
            Effect::RolesChanged(members) => log_roles(members),
            Effect::DamageFound(why) => tracing::error!("{why}; repairing it"),
            Effect::Repaired => tracing::info!("the history is repaired"),
            Effect::Halt(halt) => active.end(End::Halted(halt)),
            Effect::History(_) => {}
        }
    }
}

/// Wakes those who wait on the channel only if the value is new, and returns whether it is.
fn publish<T: PartialEq + Copy>(channel: &watch::Sender<T>, value: T) -> bool {
    channel.send_if_modified(|last| std::mem::replace(last, value) != value)
}

fn log_roles(members: &[MemberView]) {
    let list = |role| {
        let in_role = members.iter().filter(|member| member.role == role);
        in_role.map(|member| member.name.as_str()).collect::<Vec<_>>().join(",")
    };
    tracing::info!(
        leader = list(Role::Leader),
        voters = list(Role::Voter),
        idle = list(Role::Idle),
        "members"
    );
}

fn write_log(active: &Active, mut wal: Wal, inbox: mpsc::Receiver<WriteBatch>) {
    for mut batch in inbox {
        let started = Instant::now();
        let mut was_refused = false;
        while let Err(error) = wal.write(&mut batch) {
            // The files of an epoch that has ended may be gone.
            if active.stopped.is_cancelled() {
                return;
            }
            let why = match error {
                Error::Full => "the disk is full",
                Error::NoDescriptor => "no file descriptor is free",
                _ => return active.end(End::Failed(format!("cannot write the log: {error}"))),
            };
            if !std::mem::replace(&mut was_refused, true) {
                tracing::error!("{why}: this member writes nothing until that changes");
                // A wait for a descriptor shows as a disk that has stalled, if it lasts.
                if matches!(error, Error::Full) {
                    active.input(Member::write_refused);
                }
            }
            std::thread::sleep(FULL_DISK_RETRY);
        }
        active.process.metrics.sync_seconds.observe(started.elapsed().as_secs_f64());
        active.input(Member::synced);
    }
}

async fn read_history(active: Arc<Active>, serve: Serve) {
    let now = active.now();
    let piece = active
        .with_history_store(move |history_store| history_store.serve(serve.request, now))
        .await
        .unwrap_or_else(|error| {
            tracing::warn!("cannot read the history for a transfer: {error}");
            Piece::Entries(Vec::new())
        });
    active.input(|member| member.served(serve, piece));
}

async fn receive(active: Arc<Active>, intake: Intake) {
    let received = active
        .with_history_store(move |history_store| history_store.receive(&intake))
        .await
        .unwrap_or_else(|error| {
            tracing::warn!("cannot store the snapshot that is being fetched: {error}");
            Received::Partial(None)
        });
    active.input(|member| member.received(received));
}

async fn run_chore(active: Arc<Active>, chore: Chore) {
    let Ok(result) = active.with_history_store(move |history_store| Ok(history_store.run(chore))).await
    else {
        return active.end(End::Failed("scrubbing or repair has stopped unexpectedly".into()));
    };
    if let Some(error) = result.error() {
        tracing::warn!("cannot scrub or repair the history: {error}");
    }
    active.input(|member| member.chore_done(result));
    active.events.chore_done.send_replace(());
}

async fn probe_disk(active: Arc<Active>) {
    let probed = active.with_history_store(|history_store| history_store.probe_disk()).await;
    if let Err(error) = &probed {
        tracing::debug!("cannot probe the disk: {error}");
    }
    active.input(|member| member.probed_disk(probed.is_ok()));
}

async fn clip(active: Arc<Active>, request: Clip, failed_before: Arc<AtomicBool>) {
    let now = active.now();
    let clipped = active.with_history_store(move |history_store| history_store.reclaim(request, now)).await;
    let is_first_failure = !failed_before.swap(clipped.is_err(), Ordering::Relaxed);
    // Writes may be paused until now, so a turn must follow.
    active.input(|member| member.clipped(clipped.as_ref().ok().copied()));
    match clipped {
        Ok(Usage { space, .. }) => {
            active.process.metrics.disk_free_bytes.set(space.free_bytes as i64);
            active.process.metrics.disk_size_bytes.set(space.total_bytes as i64);
        }
        Err(error) if is_first_failure => tracing::warn!("cannot clip the log: {error}"),
        Err(_) => {}
    }
}
