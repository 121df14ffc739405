//! The states of a member's process, and the moves between them.
//!
//! A member is blank until the operator introduces it to an epoch. It is then active until a later
//! epoch fences it or its volume is found damaged. A fenced member may be introduced to the later
//! epoch in turn. A damaged one never moves again.
//!
//! This file decides the moves. The driver records them on the volume, so that they outlast a restart.

use frappe_core::mutants::{Mutant, broken};
use frappe_store::{Contents, Halt, Recovered};

/// `A` is all that the driver runs for an active member.
#[derive(Clone, Debug, PartialEq)]
pub enum Lifecycle<A> {
    Blank,
    Active { epoch: u64, running: A },
    Fenced { by_epoch: u64 },
    Damaged { why: String },
}

/// What a member does when the operator introduces it to an epoch.
#[derive(Debug, PartialEq)]
pub enum Introduction {
    /// It is active in that epoch, so it only takes note of the other members' addresses.
    AlreadyJoined,
    /// It joins if its volume agrees. It must first halt in any earlier epoch.
    Join,
    Refused {
        why: String,
    },
}

impl<A> Lifecycle<A> {
    /// The state that a volume's contents call for. `activate` starts a member on a sound log.
    pub fn from_volume(contents: Contents, activate: impl FnOnce(Recovered) -> A) -> Self {
        match contents {
            Contents::Blank => Self::Blank,
            Contents::Fenced(by_epoch) => Self::Fenced { by_epoch },
            Contents::Damaged(why) => Self::Damaged { why },
            Contents::Member(recovered) => {
                Self::Active { epoch: recovered.boot.state.bootstrap.epoch, running: activate(*recovered) }
            }
        }
    }

    pub fn running(&self) -> Option<&A> {
        if let Self::Active { running, .. } = self { Some(running) } else { None }
    }

    pub fn running_mut(&mut self) -> Option<&mut A> {
        if let Self::Active { running, .. } = self { Some(running) } else { None }
    }

    pub fn awaits_introduction(&self) -> bool {
        matches!(self, Self::Blank | Self::Fenced { .. })
    }

    pub fn on_introduction(&self, to_epoch: u64) -> Introduction {
        match self {
            Self::Active { epoch, .. } if *epoch == to_epoch => Introduction::AlreadyJoined,
            Self::Damaged { why } => Introduction::Refused { why: format!("this member is damaged: {why}") },
            Self::Blank | Self::Active { .. } | Self::Fenced { .. } => Introduction::Join,
        }
    }

    /// Ends an active member's part in its epoch, and returns what ran for it so that the driver can
    /// stop that. Returns `None`, and changes nothing, if the reason does not apply to this member.
    pub fn halt(&mut self, reason: Halt) -> Option<A> {
        let Self::Active { epoch, .. } = self else { return None };
        let halted = match reason {
            Halt::Fenced { .. } if broken(Mutant::FencedMemberRuns) => return None,
            Halt::Fenced { by_epoch } if by_epoch <= *epoch => return None,
            Halt::Fenced { by_epoch } => Self::Fenced { by_epoch },
            Halt::Damaged { why } => Self::Damaged { why },
        };
        match std::mem::replace(self, halted) {
            Self::Active { running, .. } => Some(running),
            _ => None,
        }
    }

    /// The running member, or a sentence that says why there is none in that epoch.
    pub fn running_in(&self, wanted_epoch: u64) -> Result<&A, String> {
        match self {
            Self::Active { epoch, running } if *epoch == wanted_epoch => Ok(running),
            Self::Active { epoch, .. } => {
                Err(format!("this member belongs to epoch {epoch}, not {wanted_epoch}"))
            }
            _ => Err(format!("this member is {}", self.describe())),
        }
    }

    /// Words that complete the sentence "This member is …".
    pub fn describe(&self) -> String {
        match self {
            Self::Blank => "blank, and waits to be introduced to its group".into(),
            Self::Active { epoch, .. } => format!("active in epoch {epoch}"),
            Self::Fenced { by_epoch } => format!("fenced by epoch {by_epoch}"),
            Self::Damaged { why } => format!("damaged: {why}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn active_in(epoch: u64) -> Lifecycle<&'static str> {
        Lifecycle::Active { epoch, running: "the tasks" }
    }

    #[test]
    fn only_a_later_epoch_fences() {
        let mut member = active_in(5);
        for by_epoch in [4, 5] {
            assert_eq!(member.halt(Halt::Fenced { by_epoch }), None);
            assert_eq!(member, active_in(5));
        }
        assert_eq!(member.halt(Halt::Fenced { by_epoch: 6 }), Some("the tasks"));
        assert_eq!(member, Lifecycle::Fenced { by_epoch: 6 });
        assert_eq!(member.on_introduction(6), Introduction::Join);
    }

    #[test]
    fn a_damaged_member_never_moves_again() {
        let mut member = active_in(5);
        assert_eq!(member.halt(Halt::Damaged { why: "a bit flipped".into() }), Some("the tasks"));
        assert_eq!(member.halt(Halt::Fenced { by_epoch: 6 }), None);
        assert!(!member.awaits_introduction());
        let why = "this member is damaged: a bit flipped".to_owned();
        assert_eq!(member.on_introduction(6), Introduction::Refused { why: why.clone() });
        assert_eq!(member.running_in(5), Err(why));
    }

    #[test]
    fn a_repeated_introduction_changes_nothing() {
        assert_eq!(active_in(5).on_introduction(5), Introduction::AlreadyJoined);
        assert_eq!(active_in(5).on_introduction(6), Introduction::Join);
    }
}
