//! The handle on an active member that all handlers share.
//!
//! It owns the lock around the [`Member`], the channels on which handlers wait for what a turn publishes, the
//! links and the limits. Handlers give inputs, bound their waits and call the history store through it. It
//! knows nothing of the handlers, nor of what becomes of the process when the member ends.

pub mod archive;
pub mod callers;
pub mod large_events;
pub mod limits;
pub mod link_table;

use std::sync::{Arc, OnceLock};

use frappe_api::v1::{Failure, Outcome, Reason};
use frappe_core::{Boot, Cursor, Micros, Position, Slot, Ticket};
use frappe_member::{Halt, Lifecycle, Member, Start};
use frappe_store::{Error, HistoryStore};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

use self::{
    archive::Archive, callers::Caller, large_events::LargeEvents, limits::Limits, link_table::LinkTable,
};
use crate::{
    disk::blocking,
    process::{Process, monotonic_clock, wall_clock},
};

pub type State = Lifecycle<Arc<Active>>;

pub struct Active {
    pub process: Arc<Process>,
    pub epoch: u64,
    pub history_store: Arc<HistoryStore>,
    pub archive: Archive,
    pub limits: Limits,
    pub large_events: LargeEvents,
    /// Lock it after the member, if both are needed.
    pub links: Mutex<LinkTable>,
    pub events: Events,
    /// Cancelled when the member ends or the process stops.
    pub stopped: CancellationToken,
    end: OnceLock<End>,
    started: Micros,
    member: Mutex<Member<Caller>>,
}

/// What handlers wait for. The turn loop sends on the channels.
#[derive(Default)]
pub struct Events {
    /// The member has had an input. This one wakes the turn loop.
    pub input: Notify,
    pub news_for_subscribers: watch::Sender<()>,
    /// It grows when a peer appears, moves to another address, or is forgotten.
    pub addresses_version: watch::Sender<u64>,
    pub chore_done: watch::Sender<()>,
    pub reads_ready: watch::Sender<ReadsReady>,
    /// The last slot of the trunk that is on the disk.
    pub durable_slot: watch::Sender<Slot>,
    pub is_ready: watch::Sender<bool>,
    pub has_handed_over: watch::Sender<bool>,
}

/// The reads with tickets below `before` may be served at `cursor`.
#[derive(Clone, Copy, Default)]
pub struct ReadsReady {
    pub before: Ticket,
    pub cursor: Cursor,
}

/// Why an active member has ended before its process.
#[derive(Clone)]
pub enum End {
    Halted(Halt),
    /// The process must end too, since only a restart can tell what the disk really holds.
    Failed(String),
}

/// Keeps the speculative view up to date while it lives.
pub struct Speculator(Arc<Active>);

impl Drop for Speculator {
    fn drop(&mut self) {
        self.0.input(Member::remove_speculator);
    }
}

impl Active {
    /// The member does nothing until a turn loop runs for it.
    pub fn new(
        process: Arc<Process>,
        boot: Boot,
        history_store: Arc<HistoryStore>,
        introduced: bool,
    ) -> Arc<Self> {
        let start =
            Start { identity: process.identity.clone(), boot, store: history_store.clone(), introduced };
        let member = Member::new(start, process.member_config.clone(), 0);
        Arc::new(Self {
            epoch: member.epoch(),
            archive: Archive::default(),
            limits: Limits::new(&process),
            large_events: LargeEvents::default(),
            links: Mutex::default(),
            events: Events::default(),
            stopped: process.stopped.child_token(),
            end: OnceLock::new(),
            started: monotonic_clock(),
            member: Mutex::new(member),
            process,
            history_store,
        })
    }

    pub fn now(&self) -> Micros {
        monotonic_clock() - self.started
    }

    /// The member as its last input or turn left it. Never hold it across an await or a call to the disk.
    pub fn member(&self) -> MutexGuard<'_, Member<Caller>> {
        self.member.lock()
    }

    /// The member with its clock set, for inputs and for answers on which others decide.
    pub fn member_now(&self) -> MutexGuard<'_, Member<Caller>> {
        let mut member = self.member.lock();
        member.set_time(self.now(), wall_clock());
        member
    }

    /// Gives the member an input, and has a turn follow.
    pub fn input<T>(&self, input: impl FnOnce(&mut Member<Caller>) -> T) -> T {
        let result = input(&mut self.member_now());
        self.events.input.notify_one();
        result
    }

    /// Runs a task for as long as the member is active.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stopped.clone().run_until_cancelled_owned(task));
    }

    /// Stops the member's tasks and fails its calls. The first reason given stands.
    pub fn end(&self, reason: End) {
        let _ = self.end.set(reason);
        self.stopped.cancel();
    }

    /// Waits until the member has stopped. Returns `None` if that was only because the process stops.
    pub async fn ended(&self) -> Option<End> {
        self.stopped.cancelled().await;
        self.end.get().cloned()
    }

    /// What a call is told when the member has stopped. `outcome` is what that means for its command.
    pub fn why_stopped(&self, outcome: Outcome) -> Failure {
        match self.end.get() {
            Some(End::Halted(halt)) => halted(halt, outcome),
            Some(End::Failed(_)) | None => {
                Failure::new(Reason::Unavailable, outcome, "this member is stopping")
            }
        }
    }

    pub fn speculate(self: &Arc<Self>) -> Speculator {
        self.input(Member::add_speculator);
        Speculator(self.clone())
    }

    /// Bounds a wait for the group. `outcome` is what a failure means for the caller's command.
    pub async fn in_time<T>(&self, outcome: Outcome, wait: impl Future<Output = T>) -> Result<T, Failure> {
        match tokio::time::timeout(self.process.request_timeout(), self.stopped.run_until_cancelled(wait))
            .await
        {
            Ok(Some(value)) => Ok(value),
            Ok(None) => Err(self.why_stopped(outcome)),
            Err(_) => Err(self.timed_out(outcome)),
        }
    }

    pub fn timed_out(&self, outcome: Outcome) -> Failure {
        let timeout = self.process.request_timeout();
        let maybe = if outcome == Outcome::Unknown { "; the command may still commit" } else { "" };
        let message = format!("no answer in {timeout:?}: this member lags, or reaches no quorum{maybe}");
        Failure::new(Reason::Unavailable, outcome, message)
    }

    /// A cursor at or after all that was committed before the call.
    pub async fn barrier(&self) -> Result<Cursor, Failure> {
        let ticket = self.input(Member::read);
        let ready = wait_for(&self.events.reads_ready, |ready| ticket < ready.before);
        Ok(self.in_time(Outcome::NotCommitted, ready).await?.cursor)
    }

    pub async fn synced_through(&self, slot: Slot) {
        wait_for(&self.events.durable_slot, |durable| *durable >= slot).await;
    }

    /// Waits until what is on the trunk now can be read from the disk.
    pub async fn trunk_synced(&self) {
        let slot = self.member().replica().state().trunk_state.slot;
        self.synced_through(slot).await;
    }

    /// Runs a call that blocks on the disk. Any damage that it finds is then repaired.
    pub async fn with_history_store<T: Send + 'static>(
        &self,
        call: impl FnOnce(&Arc<HistoryStore>) -> frappe_store::Result<T> + Send + 'static,
    ) -> frappe_store::Result<T> {
        let history_store = self.history_store.clone();
        blocking(move || call(&history_store))
            .await
            .inspect_err(|error| self.history_store.note_damage(error))
    }

    /// Has the damage repaired that `error` shows, and waits for that. Returns whether it came in time.
    pub async fn repair(&self, error: &Error) -> bool {
        self.history_store.note_damage(error);
        let mut chores = self.events.chore_done.subscribe();
        let repaired = async { chores.wait_for(|()| self.history_store.damage().is_none()).await.is_ok() };
        self.in_time(Outcome::NotCommitted, repaired).await.is_ok()
    }

    /// Gives the lead away, lets the proposals in hand commit, and syncs the trunk.
    pub async fn wind_down(&self) {
        self.input(|member| member.set_stopping(true));
        wait_for(&self.events.has_handed_over, |done| *done).await;
        self.trunk_synced().await;
    }
}

async fn wait_for<T: Copy>(channel: &watch::Sender<T>, holds: impl FnMut(&T) -> bool) -> T {
    *channel.subscribe().wait_for(holds).await.expect("the sender is borrowed, so it is still there")
}

/// What a call to a member that has halted is told.
pub fn halted(halt: &Halt, outcome: Outcome) -> Failure {
    match halt {
        Halt::Fenced { .. } => {
            Failure::new(Reason::Unavailable, outcome, "a restore or a recovery has begun a new epoch")
        }
        Halt::Damaged { why } => {
            Failure::new(Reason::Damaged, outcome, format!("this member must be replaced: {why}"))
        }
    }
}

/// The refusal of a cursor that lies past the end of the group's log.
pub fn past_the_end(position: Position, log_end: Position) -> Failure {
    let message = format!("the cursor is at position {position}, but the log ends at {log_end}");
    Failure::refused(Reason::BadCursor, message)
}
