//! The member's part in skips and repairs (rule 23): when it proposes one, and which states they have made void.
//!
//! This file owns the skip that waits for its verdict, and the last crash of the app. `upkeep.rs` fetches a sound
//! snapshot in place of a void one.

use frappe_core::{
    Amendment, Command, MAX_NOTES, MemberId, Position, SERVICE_LEVEL, Ticket,
    mutants::{Mutant, broken},
};

use super::Member;
use crate::{
    attached::printable,
    proposals::{EarlyAnswers, Unwritable},
};

const CRASH_MESSAGE_BYTES: usize = 256;

/// Why a member proposes no skip or repair.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum AmendError {
    #[error(
        "it needs feature level {SERVICE_LEVEL}: finish upgrading the sidecars, and do not hold the level"
    )]
    LevelTooLow,
    #[error("the app on {0} would stop at it, because it does not use Attach: upgrade its SDK")]
    OldApp(String),
    #[error("the log ends at position {0}")]
    PastTheEnd(Position),
    #[error("that position holds a migration, without which the later commands make no sense")]
    Migration,
    #[error("that position is skipped already")]
    AlreadySkipped,
    #[error("this epoch has had {MAX_NOTES} skips, which is the limit: back the group up and restore it")]
    TooManySkips,
    #[error("this member has no state from before that position")]
    InTheSnapshot,
    #[error("this member is catching up, repairing damage, saving a snapshot or waiting for another skip")]
    Busy,
    #[error(transparent)]
    Unwritable(Unwritable),
}

#[derive(Default)]
pub(super) struct Amendments {
    /// The member must stay able to replay without this position, until the proposal with this ticket is answered.
    pending_skip: Option<(Position, Ticket)>,
    crash: Option<Crash>,
    /// As of the last maintenance.
    awaited_state: bool,
}

struct Crash {
    position: Position,
    message: String,
    /// The latest amendment at that time. A later one may have removed the cause.
    amended_at: Position,
}

impl Amendments {
    /// The proposals with tickets below `end` have had their final answers.
    pub fn note_answered(&mut self, end: Ticket) {
        self.pending_skip.take_if(|(_, ticket)| *ticket < end);
    }
}

impl<C> Member<C> {
    /// Proposes to make a position blank. Every other member may have a snapshot that holds it, so this one
    /// must be able to build the state without it.
    pub fn skip(&mut self, position: Position, caller: C) -> Result<(), AmendError> {
        self.check_may_amend()?;
        let (end, annotations) = (self.committed().position, self.annotations());
        let is_busy = self.snapshot_requests.is_uploading() || self.amendments.pending_skip.is_some();
        let obstacles = [
            (position == Position::ZERO || position > end, AmendError::PastTheEnd(end)),
            (annotations.is_skipped(position), AmendError::AlreadySkipped),
            (annotations.is_migration(position), AmendError::Migration),
            (annotations.skip_count() >= MAX_NOTES, AmendError::TooManySkips),
            (
                self.snapshot_position() >= position || self.awaited_state().is_some(),
                AmendError::InTheSnapshot,
            ),
            (is_busy, AmendError::Busy),
        ];
        if let Some((_, error)) = obstacles.into_iter().find(|(holds, _)| *holds) {
            return Err(error);
        }
        let ticket = self.amend(Amendment { skip: position, ..Amendment::default() }, caller)?;
        self.amendments.pending_skip = ticket.map(|ticket| (position, ticket));
        Ok(())
    }

    /// Proposes that every other member takes this one's state.
    pub fn repair_others(&mut self, caller: C) -> Result<(), AmendError> {
        self.check_may_amend()?;
        self.amend(Amendment { repair_from: self.replica.member(), ..Amendment::default() }, caller).map(drop)
    }

    fn check_may_amend(&self) -> Result<(), AmendError> {
        let own = self.app_predates_timers().then_some(self.identity.name.as_str());
        if self.replica.level() < SERVICE_LEVEL {
            Err(AmendError::LevelTooLow)
        } else if let Some(name) = own.or_else(|| self.app_without_timers()) {
            Err(AmendError::OldApp(name.into()))
        } else if !self.replica.holds_state() || self.store.damage().is_some() {
            Err(AmendError::Busy)
        } else {
            Ok(())
        }
    }

    fn amend(&mut self, amendment: Amendment, caller: C) -> Result<Option<Ticket>, AmendError> {
        self.check_writable().map_err(AmendError::Unwritable)?;
        let amendment = Amendment { follows: self.annotations().amended_at(), ..amendment };
        Ok(self.enqueue([Command::amendment(amendment)], EarlyAnswers::None, caller))
    }

    pub(crate) fn snapshot_position(&self) -> Position {
        self.newest_snapshot().unwrap_or_default().cursor.position
    }

    /// The amendment that forbids an app here to go on from a state at this position that it has from elsewhere.
    fn voiding(&self, position: Position) -> Option<Amendment> {
        // Once the source has handed its state over, it is like any other member.
        let member = if self.is_outdone(position) { MemberId::NONE } else { self.replica.member() };
        self.annotations().voids(position, member)
    }

    /// Whether a skip or a repair forbids going on from this member's state at a position.
    pub fn is_void(&self, position: Position) -> bool {
        self.voiding(position).is_some()
    }

    /// Whether the state is from before a repair whose result some member has saved. The source's app must not
    /// work its way there again, since that could give another state than the one that the others have taken.
    pub(crate) fn is_outdone(&self, position: Position) -> bool {
        let repaired_at = self.annotations().repaired_at();
        let of_peers = self.replica.peers().filter_map(|peer| peer.health.snapshot);
        position < repaired_at
            && of_peers.chain(self.newest_snapshot()).any(|snapshot| snapshot.cursor.position >= repaired_at)
            && !broken(Mutant::RepairReplayedAgain)
    }

    /// Whether more than one app follows the log here. Their states may differ.
    pub(crate) fn has_several_apps(&self) -> bool {
        self.attached.count().max(self.app_watch.subscribers()) > 1
    }

    /// The amendment that has made this member's snapshot void, or its empty state if it has no snapshot.
    pub fn awaited_state(&self) -> Option<Amendment> {
        (self.annotations().amended_at() > Position::ZERO).then(|| self.voiding(self.snapshot_position()))?
    }

    /// Says what the member waits for, while its app can load no state.
    pub fn why_state_is_awaited(&self) -> Option<String> {
        let Amendment { skip, repair_from, .. } = self.awaited_state()?;
        Some(match skip {
            Position::ZERO if self.replica.peers().all(|peer| peer.contact.id != repair_from) => {
                "this member waits for another's snapshot, since the log before a repair gives no state"
                    .into()
            }
            Position::ZERO => format!(
                "this member waits for a snapshot of the state that {} has repaired it with",
                self.name_of(repair_from)
            ),
            _ => {
                format!("this member's snapshot holds the skipped position {skip}, so it waits for another's")
            }
        })
    }

    /// A snapshot is refused where it would be void, or would be made void by a skip that this member proposes.
    pub fn may_save_at(&self, position: Position) -> bool {
        let is_in_doubt = self.amendments.pending_skip.is_some_and(|(skip, _)| position >= skip);
        !(is_in_doubt || self.is_void(position)) || broken(Mutant::VoidStateSaved)
    }

    /// Wakes the subscribers that wait for a sound snapshot, and forgets what an amendment has outdated.
    pub(super) fn keep_up_amendments(&mut self) {
        let awaits_state = self.awaited_state().is_some();
        self.subscribers_have_news |=
            std::mem::replace(&mut self.amendments.awaited_state, awaits_state) != awaits_state;
        let annotations = self.replica.state().trunk_state.annotations();
        self.state_hashes.forget_before(annotations.amended_at());
        self.amendments.crash.take_if(|crash| crash.amended_at != annotations.amended_at());
    }

    pub(crate) fn app_crashed(&mut self, position: Position, message: &str) {
        if position <= self.committed().position && !self.annotations().is_skipped(position) {
            let (message, amended_at) =
                (printable(message, CRASH_MESSAGE_BYTES), self.annotations().amended_at());
            self.amendments.crash = Some(Crash { position, message, amended_at });
        }
    }

    pub(super) fn forget_crash_through(&mut self, applied: Position) {
        self.amendments.crash.take_if(|crash| crash.position <= applied);
    }

    /// Where the app has crashed and why, with the way out.
    pub(crate) fn describe_crash(&self) -> Option<String> {
        let Crash { position, message, .. } = self.amendments.crash.as_ref()?;
        let advice = if self.replica.peers().any(|peer| peer.alive && peer.health.applied >= *position) {
            "another member's app has applied that position, so see how this one differs".into()
        } else if self.annotations().is_migration(*position) {
            "that is a migration, so deploy an app in which it is fixed".into()
        } else if self.replica.state().trunk_state.last_tick() == *position {
            "that is a tick, so fix the app, or skip the command that set the timer".into()
        } else {
            format!("fix the app, or take the command out with `frappe skip {position}`")
        };
        Some(format!("the app crashed at position {position}: {message}; {advice}"))
    }
}
