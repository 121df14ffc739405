//! One app that follows the log: where it resumes, what it is sent next, and when it must roll back.
//!
//! A subscriber remembers two cursors: the last that it was sent, and the last of those that is committed. A
//! cursor identifies its whole history, so one comparison with the tail cache tells whether all that lies
//! between the two still stands. It reads what the member has published, and also its list of members, its
//! snapshots and how far its trunk is synced. It changes the member only by starting a read.

mod events;
#[cfg(test)]
mod tests;

pub use events::{Entry, EntryBatch, Event};
use frappe_core::{
    BranchId, Cursor, Position, Slot, Ticket,
    mutants::{Mutant, broken},
};

use crate::{app::AppCursor, member::Member, speculation::ViewWatch, tail_cache::TailCache};

/// What an app asks for when it subscribes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Subscription {
    /// The last entry that the app has applied.
    pub after: AppCursor,
    /// If `after` is speculative, the last entry that the app knows to be committed.
    pub validated: Option<AppCursor>,
    /// The driver must keep a speculator on the member for as long as such a subscriber lives.
    pub speculative: bool,
    /// It keeps no state, so no amendment resets it.
    pub observer: bool,
}

/// What the driver must do for a subscriber, or for an attachment, before it steps it again.
#[derive(Debug, PartialEq)]
pub enum Step<Message = Event> {
    Send(Message),
    /// Wait for an [`crate::Effect::WakeSubscribers`].
    Wait,
    /// Wait until the trunk is synced through this slot, or for an [`crate::Effect::WakeSubscribers`].
    WaitForSync(Slot),
    /// Look up the cursor at this position in the log on disk, and call [`Subscriber::located`].
    Locate(Position),
    /// Fill the batch from the log on disk and pass it to [`Subscriber::read_from_log`], or call
    /// [`Subscriber::log_was_clipped`].
    ReadLog(EntryBatch),
    /// End the subscription, because the app's cursor lies past the end of the group's log.
    Refuse {
        position: Position,
        log_end: Position,
    },
}

/// A driver that cannot send the entries of a step yet may go back to a clone from before that step.
#[derive(Clone)]
pub struct Subscriber {
    speculative: bool,
    observer: bool,
    /// The latest amendment for which the app's state is known to be sound.
    checked_amendment: Position,
    stage: Stage,
    /// The last entry that the app has.
    sent: Cursor,
    /// The last entry that the app has and knows to be committed.
    validated: Cursor,
    /// The branch of the speculative entries that were sent last.
    open_branch: Option<BranchId>,
    catch_up: CatchUp,
    /// Set while a speculative subscriber has been sent neither kind of "caught up".
    view_watch: Option<ViewWatch>,
    /// The log on disk is of no use to the subscriber until it reaches this slot.
    needs_synced: Slot,
    roles_version: u64,
    snapshot_request: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// The member's history has not been seen to reach `validated` yet.
    AwaitingCursor,
    /// The trunk has passed the position of `validated`, and the disk must say with which cursor.
    Locating,
    /// The log cannot continue from the app's state.
    ResetDue,
    Following,
}

#[derive(Clone, Copy)]
enum CatchUp {
    /// This read will tell how far the group had committed.
    Asked(Ticket),
    /// The subscriber has caught up once it has this position.
    At(Position),
    Told,
}

/// The last entry that a subscriber has been sent, and the last of those that is committed.
pub(crate) struct Place {
    pub sent: Cursor,
    pub validated: Cursor,
}

impl Subscriber {
    pub fn new<C>(member: &mut Member<C>, subscription: Subscription) -> Self {
        let Subscription { after, validated, speculative, observer } = subscription;
        let validated =
            validated.filter(|validated| speculative && validated.cursor.position < after.cursor.position);
        let validated = validated.unwrap_or(after);
        let is_of_this_epoch =
            [after, validated].iter().all(|cursor| cursor.within(member.epoch()).is_some());
        Self {
            speculative,
            observer,
            checked_amendment: Position::ZERO,
            stage: if is_of_this_epoch { Stage::AwaitingCursor } else { Stage::ResetDue },
            sent: after.cursor,
            validated: validated.cursor,
            open_branch: None,
            catch_up: CatchUp::Asked(member.read_for_subscriber()),
            view_watch: speculative.then(ViewWatch::default),
            needs_synced: Slot::ZERO,
            roles_version: member.published().roles_version,
            snapshot_request: 0,
        }
    }

    /// Whether the member has yet to reach the app's cursor. Only a quorum can end that wait if the
    /// cursor is wrong, so the driver should bound it.
    pub fn awaits_its_cursor(&self) -> bool {
        self.stage == Stage::AwaitingCursor
    }

    /// There is none until the app's cursor is known to be on this member's history.
    pub(crate) fn place(&self) -> Option<Place> {
        (self.stage == Stage::Following).then_some(Place { sent: self.sent, validated: self.validated })
    }

    /// Whether the app's state is of no use, and the member has no sound one to give it yet.
    pub(crate) fn awaits_a_state<C>(&self, member: &Member<C>) -> bool {
        self.stage == Stage::ResetDue && !self.observer && member.awaited_state().is_some()
    }

    /// Makes a reset due if an amendment has made the app's state void (rule 23). A state that this subscriber
    /// has brought forward since the amendment is sound, wherever it is.
    pub(crate) fn check_amendments<C>(&mut self, member: &Member<C>) {
        let amended_at = member.annotations().amended_at();
        if amended_at == Position::ZERO || self.observer || broken(Mutant::VoidStateGoesOn) {
            return;
        }
        let is_news = std::mem::replace(&mut self.checked_amendment, amended_at) != amended_at;
        if (is_news && self.may_be_void(member)) || member.is_outdone(self.validated.position) {
            self.stage = Stage::ResetDue;
        }
    }

    fn may_be_void<C>(&self, member: &Member<C>) -> bool {
        let (position, snapshot) = (self.validated.position, member.snapshot_position());
        // After a reset, an app that is not attached may have loaded a later snapshot than it was told of.
        let may_have_loaded_it = position < snapshot && member.awaited_state().is_some();
        // A repair's source gives the state of its snapshot, which only the app that saved it is known to have.
        let is_the_sources =
            if self.stage == Stage::Following { !member.has_several_apps() } else { position == snapshot };
        member.is_void(self.sent.position)
            || member.is_void(position)
            || may_have_loaded_it
            || (position < member.annotations().repaired_at() && !is_the_sources)
    }

    pub fn step<C>(&mut self, member: &mut Member<C>) -> Step {
        self.check_amendments(member);
        if self.awaits_a_state(member) {
            return Step::Wait;
        }
        let published = member.published();
        if member.replica().durable_slot() < self.needs_synced {
            // The member may have paused its writes until the app saves a snapshot. So the app must get as far
            // as hearing the request.
            if self.stage != Stage::Following {
                member.sync_for_snapshot();
            } else if let Some(request) = self.snapshot_wanted(member) {
                return Step::Send(request);
            }
            return Step::WaitForSync(self.needs_synced);
        }
        if matches!(self.catch_up, CatchUp::Asked(ticket) if ticket < published.reads_before) {
            self.catch_up = CatchUp::At(published.read_cursor.position);
        }
        match self.stage {
            Stage::AwaitingCursor => self.resume(member).unwrap_or_else(|| self.step(member)),
            Stage::Locating => Step::Locate(self.validated.position),
            Stage::ResetDue => Step::Send(self.reset(member)),
            Stage::Following => match self.notice(member).or_else(|| self.settle(&published.tail)) {
                Some(event) => Step::Send(event),
                None => self.follow(member),
            },
        }
    }

    /// Looks for the app's cursor in the member's history. Returns `None` after a move to another stage.
    fn resume<C>(&mut self, member: &Member<C>) -> Option<Step> {
        let tail = &member.published().tail;
        let position = self.validated.position;
        // Until the view is there, a speculative cursor that still stands would be rolled back.
        if self.speculative
            && self.sent.position > tail.committed().position
            && !member.published().has_speculative_view
        {
            return Some(Step::Wait);
        }
        if position == Position::ZERO {
            self.located(Some(Cursor::default()));
        } else if position <= tail.committed().position {
            match tail.cursor_at(position) {
                Some(found) => self.located(Some(found)),
                None => {
                    self.stage = Stage::Locating;
                    self.needs_synced = member.replica().state().trunk_state.slot;
                }
            }
        } else if self.speculative && tail.holds(self.validated) {
            self.stage = Stage::Following;
            // An app that names a validated cursor has seen more commit than this member knows of,
            // as after a crash of the sidecar. Any other app is told where speculation begins.
            if self.validated == self.sent {
                self.validated = tail.committed();
                return Some(Step::Send(Event::Validated(self.validated)));
            }
        } else {
            // Only a refusal needs a quorum. A member that lags, or has restarted, resumes without one.
            let CatchUp::At(log_end) = self.catch_up else { return Some(Step::Wait) };
            // A dead branch may have run past the end of the trunk.
            let may_be_of_a_dead_branch = self.speculative && self.validated.line != 0;
            if !may_be_of_a_dead_branch {
                return Some(Step::Refuse { position, log_end });
            }
            self.stage = Stage::ResetDue;
        }
        None
    }

    /// Ends a [`Step::Locate`] with the committed cursor there, or with `None` if the log is clipped.
    pub fn located(&mut self, found: Option<Cursor>) {
        if self.stage == Stage::ResetDue {
            return;
        }
        // An app may leave the line out of its cursor, and then any history is taken for its own.
        let is_the_apps = |found: &Cursor| {
            *found == self.validated
                || self.validated.line == 0
                || found.position == Position::ZERO
                || broken(Mutant::ResumesOnAnyLine)
        };
        self.stage = match found.filter(is_the_apps) {
            Some(found) => {
                if self.sent == self.validated {
                    self.sent = found;
                }
                self.validated = found;
                Stage::Following
            }
            None => Stage::ResetDue,
        };
    }

    fn reset<C>(&mut self, member: &mut Member<C>) -> Event {
        let cursor = member.newest_snapshot().map(|snapshot| snapshot.cursor).unwrap_or_default();
        self.stage = Stage::Following;
        self.sent = cursor;
        self.validated = cursor;
        self.open_branch = None;
        self.view_watch = self.speculative.then(ViewWatch::default);
        if matches!(self.catch_up, CatchUp::Told) {
            self.catch_up = CatchUp::Asked(member.read_for_subscriber());
        }
        Event::Reset(cursor)
    }

    /// An event that is not part of the log, if one is due.
    fn notice<C>(&mut self, member: &Member<C>) -> Option<Event> {
        let has_caught_up = match self.catch_up {
            CatchUp::Asked(_) => broken(Mutant::CaughtUpWithoutRead),
            CatchUp::At(position) => position <= self.validated.position,
            CatchUp::Told => false,
        };
        if has_caught_up {
            self.catch_up = CatchUp::Told;
            self.view_watch = None;
            return Some(Event::CaughtUp(self.validated));
        }
        let roles_version = member.published().roles_version;
        if std::mem::replace(&mut self.roles_version, roles_version) != roles_version {
            return Some(Event::MembersChanged(member.members()));
        }
        self.snapshot_wanted(member)
    }

    fn snapshot_wanted<C>(&mut self, member: &Member<C>) -> Option<Event> {
        let request = member.snapshot_requests().open_request()?;
        (std::mem::replace(&mut self.snapshot_request, request) != request).then_some(Event::SnapshotWanted)
    }

    /// Validates or rolls back what was sent as speculative, if its fate is known.
    fn settle(&mut self, tail: &TailCache) -> Option<Event> {
        if self.sent == self.validated {
            return None;
        }
        // What has left the memory is rolled back too, and then sent again as committed.
        let mut still_stands = tail.holds(self.sent);
        if broken(Mutant::RollbackByPositionAlone) {
            still_stands = tail.cursor_at(self.sent.position).is_some();
        }
        if !still_stands {
            self.sent = self.validated;
            self.open_branch = None;
            return Some(Event::Invalidated(self.validated));
        }
        let mut through = std::cmp::min_by_key(self.sent, tail.committed(), |cursor| cursor.position);
        if broken(Mutant::ValidatedPastTheTrunk) {
            through = self.sent;
        }
        (through.position > self.validated.position).then(|| {
            self.validated = through;
            self.open_branch.take_if(|_| through == self.sent);
            Event::Validated(through)
        })
    }

    /// Sends the next entries. One event holds committed entries, or those of one speculative branch.
    fn follow<C>(&mut self, member: &Member<C>) -> Step {
        let tail = &member.published().tail;
        let mut batch = EntryBatch::after(self.sent, member.config().event_bytes);
        let Some(cached) = tail.after(self.sent.position) else { return Step::ReadLog(batch) };
        let mut cached = cached.peekable();
        let Some(branch) = cached.peek().map(|next| next.branch) else { return self.rest(member) };
        if let Some(id) = branch {
            // After a reset to a snapshot that is ahead of the trunk, the view may be another history.
            if !self.speculative || !tail.holds(self.sent) {
                return self.rest(member);
            }
            if self.open_branch.replace(id) != branch {
                return Step::Send(Event::BranchOpened { cursor: self.sent, branch: id });
            }
        }
        while let Some(next) = cached.next_if(|next| next.branch == branch && !batch.is_full()) {
            batch.add(next.delivery.clone());
        }
        Step::Send(self.advance(batch, branch.is_some()))
    }

    /// There are no entries to send. A speculative subscriber may now start without a quorum.
    fn rest<C>(&mut self, member: &Member<C>) -> Step {
        let published = member.published();
        let has_the_whole_view = |watch: &mut ViewWatch| {
            published.ordering_branch.is_some_and(|branch| watch.is_complete(branch))
                && published.tail.end() == self.sent
        };
        match self.view_watch.take_if(has_the_whole_view) {
            Some(_) => Step::Send(Event::SpeculationCaughtUp(self.sent)),
            None => Step::Wait,
        }
    }

    fn advance(&mut self, batch: EntryBatch, speculative: bool) -> Event {
        self.sent = batch.last();
        if !speculative {
            self.validated = self.sent;
            self.open_branch = None;
        }
        Event::Entries { batch, speculative }
    }

    /// Ends a [`Step::ReadLog`], and returns the event to send unless the disk had nothing new.
    pub fn read_from_log<C>(&mut self, batch: EntryBatch, member: &Member<C>) -> Option<Event> {
        self.check_amendments(member);
        if self.stage == Stage::ResetDue {
            return None;
        }
        if batch.is_empty() {
            self.needs_synced = member.replica().state().trunk_state.slot;
            return None;
        }
        Some(self.advance(batch, false))
    }

    /// Ends a [`Step::ReadLog`] whose entries are no longer on the disk.
    pub fn log_was_clipped(&mut self) {
        self.stage = Stage::ResetDue;
    }
}
